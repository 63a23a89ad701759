// SPDX-License-Identifier: GPL-2.0

//! Mapped files, and programs run from the filesystem.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use memmap2::Advice;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(shared),
    case!(shared_is_dirtied_again_after_writeback),
    case!(shared_over_holes),
    case!(private),
    case!(past_the_end),
    case!(writing_from_a_mapping_of_the_same_file),
    case!(pages_pinned_for_dma).sagafs_only(),
    case!(exec),
];

fn shared(filesystem: &Filesystem) -> Outcome {
    for size in [100, PAGE + 100, 3 * MIB] {
        let mut expected = pattern(1, size);
        fs::write("file", &expected)?;
        open("file")?.set_modified(SystemTime::UNIX_EPOCH)?;
        filesystem.remount();

        let file = open("file")?;
        let mut map = map_shared(&file)?;
        assert_bytes(&map, &expected);
        for offset in (0..size).step_by(5 * PAGE + 1).chain([size - 1]) {
            expected[offset] ^= 0xff;
            map[offset] ^= 0xff;
        }
        assert!(file.metadata()?.modified()? > SystemTime::UNIX_EPOCH, "mtime did not move");
        file.write_all_at(b"written", 50)?;
        expected[50..57].copy_from_slice(b"written");
        assert_bytes(&map, &expected);
        // No msync: unmounting must find the dirty pages.
        drop((map, file));
        filesystem.check_twice(|| {
            assert_file("file", &expected);
            Ok(())
        })?;
    }
    Ok(())
}

fn shared_is_dirtied_again_after_writeback(filesystem: &Filesystem) -> Outcome {
    for size in [100, 64 * PAGE] {
        let file = open(size.to_string())?;
        file.set_len(size as u64)?;
        let mut map = map_shared(&file)?;
        for round in 0..5 {
            map.flush()?;
            map.copy_from_slice(&pattern(round, size));
        }
        drop((map, file));
        filesystem.remount();
        assert_file(size.to_string(), &pattern(4, size));
    }
    Ok(())
}

fn shared_over_holes(filesystem: &Filesystem) -> Outcome {
    let mut expected = vec![0; 8 * MIB];
    let file = open("file")?;
    file.set_len(expected.len() as u64)?;
    let mut map = map_shared(&file)?;
    assert_bytes(&map, &expected);
    for offset in (0..expected.len()).step_by(300 * KIB + 1) {
        (map[offset], expected[offset]) = (1, 1);
    }
    drop((map, file));
    filesystem.check_twice(|| {
        assert_file("file", &expected);
        Ok(())
    })
}

fn private(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 100 * KIB);
    fs::write("file", &data)?;
    filesystem.remount();
    let mut map = map_private(&File::open("file")?)?;
    assert_bytes(&map, &data);
    map.fill(7);
    map.flush()?;
    drop_caches()?;
    assert!(map.iter().all(|&byte| byte == 7));
    drop(map);
    filesystem.check_twice(|| {
        assert_file("file", &data);
        Ok(())
    })
}

/// The last page can be written past the end of the file, but those bytes never join the file.
fn past_the_end(filesystem: &Filesystem) -> Outcome {
    for (size, syncs) in [(100, true), (200, false), (PAGE + 100, true), (PAGE + 4000, false)] {
        let name = size.to_string();
        let mut expected = pattern(1, 4 * PAGE);
        fs::write(&name, &expected)?;
        let file = open(&name)?;
        let mut map = map_shared(&file)?;
        file.set_len(size as u64)?;
        expected[size..].fill(0);

        let end_of_page = size.next_multiple_of(PAGE);
        assert_bytes(&map[..end_of_page], &expected[..end_of_page]);
        // This fails where touching the page would raise SIGBUS.
        assert_errno(map.advise_range(Advice::PopulateRead, end_of_page, PAGE), Errno::FAULT);
        map[size..end_of_page].fill(0xee);
        if syncs {
            map.flush()?;
        }
        file.set_len(expected.len() as u64)?;
        drop((map, file));
        filesystem.check_twice(|| {
            assert_file(&name, &expected);
            Ok(())
        })?;
    }
    Ok(())
}

/// The copy faults on the file that the call has locked, which must not deadlock.
fn writing_from_a_mapping_of_the_same_file(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    fs::write("file", &data)?;
    filesystem.remount();
    let file = open("file")?;
    file.write_all_at(&map_shared(&file)?, MIB as u64)?;
    drop_caches()?;
    file.read_exact_at(&mut map_shared(&file)?[..MIB], MIB as u64)?;
    assert_file("file", &data.repeat(2));
    Ok(())
}

/// A direct read from another disk changes the pages behind the back of writeback.
fn pages_pinned_for_dma(filesystem: &Filesystem) -> Outcome {
    const VERSIONS: usize = 8;
    let versions = pattern(1, VERSIONS * MIB);
    fs::write(SMALL_DISK, &versions)?;
    let (source, file) = (open_direct(SMALL_DISK)?, open("file")?);
    file.set_len(MIB as u64)?;
    let mut map = map_shared(&file)?;
    let mut offsets = (0..3 * VERSIONS).map(|round| (round % VERSIONS * MIB) as u64);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| offsets.try_for_each(|at| source.read_exact_at(&mut map, at)));
        while !reader.is_finished() {
            file.sync_data()?;
        }
        reader.join().expect("the reader failed")
    })?;
    drop((map, file));
    filesystem.check_twice(|| {
        assert_file("file", &versions[(VERSIONS - 1) * MIB..]);
        Ok(())
    })
}

fn exec(filesystem: &Filesystem) -> Outcome {
    fs::copy("/usr/bin/bash", "bash")?;
    fs::write("script", "#!/mnt/bash\necho $((6 * 7))\n")?;
    chmod("script", 0o755)?;
    filesystem.check_twice(|| {
        assert_eq!(run("./script", &[]), "42\n");
        Ok(())
    })
}
