// SPDX-License-Identifier: GPL-2.0

//! Clones of mounted filesets, and mounts of clones.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::mount::MountFlags;

use super::*;

pub const TESTS: &[Test] = &[
    case!(has_every_write_that_returned).sagafs_only(),
    case!(fails_if_its_data_cannot_be_written).sagafs_only(),
    case!(mounts_read_only).sagafs_only(),
    case!(a_refreshed_backup_mounts_anew).sagafs_only(),
    case!(clones_of_clones_go_in_any_order).sagafs_only(),
    case!(deleting_one_frees_a_full_disk).sagafs_only().on_small_disk(),
    case!(commands_work_with_cold_caches).sagafs_only(),
];

fn has_every_write_that_returned(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "");
    let mapped = open(alice.path("mapped"))?;
    mapped.set_len(MIB as u64)?;
    mapped.sync_all()?;
    let mut map = map_shared(&mapped)?;
    // In the second round the pages are mapped already, and only a new fault makes them dirty.
    for round in 0..2 {
        fs::write(alice.path("small"), pattern(round, 100))?;
        fs::write(alice.path("large"), pattern(round, 3 * MIB))?;
        map.copy_from_slice(&pattern(round, MIB));
        sagafs(&format!("clone /mnt alice round{round}"));

        let clone = Mounted::new(filesystem, &format!("round{round}"));
        for (name, size) in [("small", 100), ("large", 3 * MIB), ("mapped", MIB)] {
            let modified = |mounted: &Mounted| fs::metadata(mounted.path(name))?.modified();
            assert_file(clone.path(name), &pattern(round, size));
            assert_eq!(modified(&clone)?, modified(&alice)?);
        }
    }
    assert_file(Mounted::new(filesystem, "round0").path("mapped"), &pattern(0, MIB));
    Ok(())
}

fn fails_if_its_data_cannot_be_written(filesystem: &Filesystem) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let file = open("file")?;
    file.sync_all()?;
    mapper.fail("error_writes");
    file.write_all_at(&pattern(1, MIB), 0)?;
    assert_refused("clone /mnt root", "could not be written");
    mapper.heal();
    assert_errno(file.sync_all(), Errno::IO);
    assert_eq!(listed(), ["root"]);
    drop(file);
    mapper.remove();
    filesystem.mount();
    Ok(())
}

fn mounts_read_only(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "data")?;
    sagafs("clone /mnt root");
    let backup = Mounted::new(filesystem, "root.backup");
    assert!(backup.options()?.contains(&"ro".into()));
    assert_errno(open(backup.path("file")), Errno::ROFS);
    assert_errno(backup.reconfigure(MountFlags::empty()), Errno::ROFS);
    assert_errno(fs::remove_file(backup.path("file")), Errno::ROFS);
    assert_file(
        Mounted::with(filesystem, "root.backup", MountFlags::RDONLY)?.path("file"),
        b"data",
    );
    Ok(())
}

fn a_refreshed_backup_mounts_anew(filesystem: &Filesystem) -> Outcome {
    fs::write("file", pattern(1, MIB))?;
    sagafs("clone /mnt root");
    let (old, id) = (Mounted::new(filesystem, "root.backup"), info("root.backup")["id"].clone());
    fs::write("file", pattern(2, MIB))?;
    sagafs("clone /mnt root");
    let new = Mounted::new(filesystem, "root.backup");

    // Freeing all that can be freed must leave what the old mount shows.
    sagafs("create /mnt scrap");
    sagafs("delete /mnt scrap --wait");
    drop_caches()?;
    assert_file(old.path("file"), &pattern(1, MIB));
    assert_file(new.path("file"), &pattern(2, MIB));
    assert_ne!(fs::metadata(&old.0)?.dev(), fs::metadata(&new.0)?.dev());
    assert!(old.options()?.contains(&"fileset=root.backup".into()));
    assert_eq!(info("root.backup")["id"], id);
    Ok(())
}

fn clones_of_clones_go_in_any_order(filesystem: &Filesystem) -> Outcome {
    let mut expected = pattern(1, MIB);
    fs::write(create(filesystem, "first", "").path("file"), &expected)?;
    sagafs("clone /mnt first second --writable");
    open(Mounted::new(filesystem, "second").path("file"))?.write_all_at(b"changed", 9000)?;
    assert_file(Mounted::new(filesystem, "first").path("file"), &expected);
    expected[9000..9007].copy_from_slice(b"changed");
    sagafs("clone /mnt second third");
    sagafs("clone /mnt third fourth --writable");

    let fourth = Mounted::new(filesystem, "fourth");
    for name in ["third", "first", "second"] {
        sagafs(&format!("delete /mnt {name} --wait"));
        drop_caches()?;
        assert_file(fourth.path("file"), &expected);
    }
    let alone = info("fourth");
    assert_eq!(alone["allocated"], alone["visible"]);
    Ok(())
}

fn deleting_one_frees_a_full_disk(_: &Filesystem) -> Outcome {
    let data = pattern(1, 16 * MIB);
    fs::write("pinned", &data)?;
    sagafs("clone /mnt root");
    fs::remove_file("pinned")?;
    fill("filler", Errno::NOSPC)?;
    // The writer waits for the space, which comes back in the background.
    sagafs("delete /mnt root.backup");
    Ok(fs::write("new", &data[..12 * MIB])?)
}

/// Each command has to read the registry and the trees, and so reaches the depth that the `stack`
/// test measures.
fn commands_work_with_cold_caches(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "");
    (0..300).try_for_each(|index| fs::write(alice.path(&index.to_string()), pattern(1, 5000)))?;
    sagafs("clone /mnt alice");
    (0..300).step_by(2).try_for_each(|index| fs::remove_file(alice.path(&index.to_string())))?;
    drop(alice);
    for command in [
        "create /mnt bob",
        "clone /mnt alice trial --writable",
        "rollback /mnt alice alice.backup",
        "clone /mnt alice",
        "swap /mnt bob trial",
        "delete /mnt alice --with-clones --wait",
    ] {
        filesystem.remount();
        drop_caches()?;
        sagafs(command);
    }
    assert_eq!(names(&Mounted::new(filesystem, "bob").0)?.len(), 150);
    Ok(())
}
