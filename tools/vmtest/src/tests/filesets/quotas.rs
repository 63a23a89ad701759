// SPDX-License-Identifier: GPL-2.0

//! The two limits of a fileset, and the space that filesets share. All of it runs as root.

use std::fs;
use std::os::unix::fs::FileExt;

use memmap2::Advice;
use rustix::fs::statvfs;

use super::*;

pub const TESTS: &[Test] = &[
    case!(reports_count_data_that_is_not_synced).sagafs_only(),
    case!(fails_the_write).sagafs_only(),
    case!(fails_the_page_fault).sagafs_only(),
    case!(counts_what_a_cut_folio_grows_back_over).sagafs_only(),
    case!(counts_empty_files).sagafs_only(),
    case!(allocation_starts_again_at_a_clone).sagafs_only(),
    case!(space_is_taken_back_from_other_filesets).sagafs_only().on_small_disk(),
];

fn usage(name: &str) -> Outcome<[usize; 2]> {
    let fileset = info(name);
    let bytes = |measure: &str| fileset[measure].as_u64().ok_or("no size");
    Ok([bytes("visible")? as usize, bytes("allocated")? as usize])
}

fn fails_the_write(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 4M");
    let size = fill(alice.path("file"), Errno::DQUOT)?;
    assert_eq!(size, 4 * MIB - PAGE, "two files and a name take part of a block");
    assert!((size + 512..size + 600).contains(&usage("alice")?[0]));
    let space = statvfs(&alice.0)?;
    assert_eq!((space.f_blocks * space.f_frsize, space.f_bavail), (4 * MIB as u64, 0));
    fs::write("elsewhere", pattern(1, 5 * MIB))?;

    // Over the limit, what adds nothing still works.
    sagafs("set /mnt alice quota=1M");
    let (file, data) = (open(alice.path("file"))?, pattern(2, size));
    file.write_all_at(&data, 0)?;
    file.sync_all()?;
    assert_file(alice.path("file"), &data);
    assert_errno(file.write_at(b"more", size as u64), Errno::DQUOT);
    assert_errno(fs::create_dir(alice.path("new")), Errno::DQUOT);
    file.set_len(2 * MIB as u64)?;
    drop(file);
    fs::remove_file(alice.path("file"))?;
    assert_eq!(usage("alice")?, [256, 256]);

    sagafs("set /mnt alice quota=none");
    assert_eq!(statvfs(&alice.0)?.f_blocks, statvfs(".")?.f_blocks);
    Ok(fs::write(alice.path("file"), pattern(1, 5 * MIB))?)
}

fn fails_the_page_fault(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 2M");
    let sparse = open(alice.path("sparse"))?;
    sparse.set_len(MIB as u64)?;
    fs::write(alice.path("dense"), pattern(1, MIB))?;
    fill(alice.path("filler"), Errno::DQUOT)?;

    // This fails where touching the pages would raise SIGBUS.
    assert_errno(map_shared(&sparse)?.advise(Advice::PopulateWrite), Errno::FAULT);
    map_shared(&open(alice.path("dense"))?)?.copy_from_slice(&pattern(2, MIB));
    drop_caches()?;
    assert_file(alice.path("dense"), &pattern(2, MIB));
    assert!(usage("alice")?[0] <= 2 * MIB);
    Ok(())
}

fn counts_what_a_cut_folio_grows_back_over(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 4M");
    for number in 0..4 {
        let file = open(alice.path(&number.to_string()))?;
        file.set_len(2 * MIB as u64)?;
        file.write_all_at(&pattern(1, 2 * MIB), 0)?;
        let mut map = map_shared(&file)?;
        map[0] = 1;
        file.set_len(PAGE as u64)?;
        file.write_all_at(b"x", 2 * MIB as u64 - 1)?;
        file.sync_all()?;
    }
    assert!(usage("alice")?[0] < 64 * KIB, "{:?}", usage("alice")?);
    Ok(())
}

fn counts_empty_files(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 32K");
    let mut files = (0..128).map(|index| fs::write(alice.path(&index.to_string()), ""));
    assert_errno(files.find(Result::is_err).ok_or("all the files fitted")?, Errno::DQUOT);
    assert!((31 * KIB..=32 * KIB).contains(&usage("alice")?[0]));
    Ok(())
}

fn allocation_starts_again_at_a_clone(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--alloc-limit 2M");
    let first = fill(alice.path("first"), Errno::DQUOT)?;
    let [visible, allocated] = usage("alice")?;
    assert!(visible == allocated && first == 2 * MIB - PAGE);
    sagafs("clone /mnt alice");
    assert_eq!([usage("alice")?, usage("alice.backup")?], [[visible, 0], [visible, visible]]);

    assert_eq!(fill(alice.path("second"), Errno::DQUOT)?, first);
    // The clone keeps the old block, so overwriting it would add one.
    assert_errno(open(alice.path("first"))?.write_at(b"new", 0), Errno::DQUOT);
    sagafs("delete /mnt alice.backup --wait");
    let [visible, allocated] = usage("alice")?;
    assert!(visible == allocated && visible > 2 * first);
    Ok(())
}

fn space_is_taken_back_from_other_filesets(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "");
    let size = fill(alice.path("file"), Errno::NOSPC)? - 8 * MIB;
    let file = open(alice.path("file"))?;
    file.set_len(size as u64)?;
    file.sync_all()?;
    // Until it is written back, an overwrite holds both its old space and its new.
    file.write_all_at(&pattern(1, 6 * MIB), 0)?;
    Ok(fs::write("file", pattern(2, 6 * MIB))?)
}

fn reports_count_data_that_is_not_synced(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let file = open(home.path("file"))?;
    let before = info("home")["visible"].as_u64().ok_or("no usage")?;
    let add =
        |at: usize| std::os::unix::fs::FileExt::write_all_at(&file, &pattern(1, MIB), at as u64);
    add(0)?;
    assert_eq!(info("home")["visible"], before + MIB as u64);
    add(MIB)?;
    assert_eq!(json("list /mnt")[0]["visible"], before + 2 * MIB as u64);
    Ok(())
}
