// SPDX-License-Identifier: GPL-2.0

//! `O_DIRECT`, one call at a time. `asynchronous` has many in flight, and `damage` a bad block.

use std::fs;
use std::io::{IoSlice, IoSliceMut, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use memmap2::MmapMut;
use rustix::fs::{AtFlags, OFlags, StatxFlags, CWD};

use super::filesets::calls::hold_busy;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(bypasses_the_cache),
    case!(statx_gives_an_alignment_that_works),
    case!(other_alignments_are_written_back).sagafs_only(),
    case!(agrees_with_the_cache_and_mappings),
    case!(holes_small_files_and_the_end),
    case!(vectors_and_bad_buffers),
    case!(a_write_sets_times_and_drops_setuid),
    case!(appends_do_not_overlap),
    case!(synced_writes_survive_a_power_cut),
    case!(a_full_disk_refuses_only_new_blocks).on_small_disk(),
    case!(a_quota_refuses_only_new_blocks).sagafs_only(),
    case!(the_buffer_may_change_in_flight),
    case!(the_buffer_may_map_the_file),
    case!(races_with_truncation),
    case!(waits_for_a_busy_fileset).sagafs_only(),
    case!(a_clone_has_every_write_that_returned).sagafs_only(),
    case!(an_append_from_a_buffer_that_ends_early_says_how_far_it_came).sagafs_only(),
];

fn bypasses_the_cache(filesystem: &Filesystem) -> Outcome {
    // More than a segment, so that one call needs several requests.
    let (file, data) = (open_direct("file")?, pattern(1, 9 * MIB + PAGE));
    let before = DiskCounters::of(filesystem.device)?;
    assert_eq!(file.write_at(&aligned(&data)?, 0)?, data.len());
    assert!(
        DiskCounters::of(filesystem.device)?.bytes_written >= before.bytes_written + data.len()
    );
    (0..2)
        .try_for_each(|_| read_aligned(&file, 0, data.len()).map(|it| assert_bytes(&it, &data)))?;
    assert!(DiskCounters::of(filesystem.device)?.bytes_read >= before.bytes_read + 2 * data.len());
    assert_eq!((Pages::of(&file)?.cached, bytes_held(&file)?), (0, data.len()));
    assert_file("file", &data);
    Ok(())
}

fn statx_gives_an_alignment_that_works(_: &Filesystem) -> Outcome {
    let file = open_direct("file")?;
    let status = rustix::fs::statx(CWD, "file", AtFlags::empty(), StatxFlags::DIOALIGN)?;
    let (memory, unit) = (status.stx_dio_mem_align as usize, status.stx_dio_offset_align as usize);
    assert!(status.stx_mask & StatxFlags::DIOALIGN.bits() != 0);
    assert!([memory, unit].iter().all(|it| it.is_power_of_two() && *it <= PAGE), "{status:?}");
    let buffer = aligned(&pattern(1, memory + unit))?;
    file.write_all_at(&buffer[memory..], unit as u64)?;
    assert_eq!(Pages::of(&file)?.cached, 0);
    assert_file("file", &[&vec![0; unit], &buffer[memory..]].concat());
    Ok(())
}

fn other_alignments_are_written_back(_: &Filesystem) -> Outcome {
    let (file, mut model) = (open_direct("file")?, Vec::new());
    let writes = [(0, 100), (512, 512), (PAGE, PAGE + 1), (1, PAGE), (9 * PAGE - 512, 3 * PAGE)];
    for (offset, length) in writes {
        let bytes = pattern(offset as u64, length);
        write_aligned(&file, &bytes, offset)?;
        splice_in(&mut model, offset, &bytes);
        let pages = Pages::of(&file)?;
        assert_eq!((pages.dirty, pages.under_writeback), (0, 0), "{length} bytes at {offset}");
        assert_bytes(&read_aligned(&file, offset, length)?, &bytes);
        assert_bytes(&read_aligned(&file, 0, MIB)?, &model);
    }
    Ok(())
}

fn agrees_with_the_cache_and_mappings(_: &Filesystem) -> Outcome {
    let mut model = pattern(0, MIB);
    fs::write("file", &model)?;
    let (direct, buffered) = (open_direct("file")?, open("file")?);
    let mut map = map_shared(&buffered)?;
    for round in 1..60 {
        let mut random = fastrand::Rng::with_seed(round);
        let (offset, length) = (random.usize(..200) * PAGE, random.usize(1..50) * PAGE);
        let bytes = pattern(round, length);
        // What the cache has of the range is dirty, and shares folios with its neighbours.
        buffered.write_all_at(&[round as u8; 2], offset as u64 + length as u64 - 1)?;
        model[offset + length] = round as u8;
        match round % 3 {
            0 => write_aligned(&direct, &bytes, offset)?,
            1 => buffered.write_all_at(&bytes, offset as u64)?,
            _ => map[offset..][..length].copy_from_slice(&bytes),
        }
        splice_in(&mut model, offset, &bytes);
        assert_bytes(&map, &model);
        assert_bytes(&read_aligned(&direct, 0, MIB)?, &model);
    }
    assert_file("file", &model);
    Ok(())
}

fn holes_small_files_and_the_end(filesystem: &Filesystem) -> Outcome {
    let (block, mut models) = (pattern(1, PAGE), Vec::new());
    for size in [0, 100, PAGE - 1, PAGE, PAGE + 100, 40 * PAGE + 100] {
        for (offset, is_synced) in
            [0, PAGE, 64 * PAGE].into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let (name, mut model) = (models.len().to_string(), pattern(2, size));
            fs::write(&name, &model)?;
            let file = open_direct(&name)?;
            if is_synced {
                evict(&file)?;
            }
            assert_bytes(&read_aligned(&file, 0, MIB)?, &model);
            assert_bytes(&read_aligned(&file, size.next_multiple_of(PAGE), PAGE)?, &[]);
            write_aligned(&file, &block, offset)?;
            splice_in(&mut model, offset, &block);
            assert_bytes(&read_aligned(&file, 0, MIB)?, &model);
            models.push(model);
        }
    }
    filesystem.check_twice(|| {
        models.iter().enumerate().for_each(|(name, model)| assert_file(name.to_string(), model));
        Ok(())
    })
}

fn vectors_and_bad_buffers(_: &Filesystem) -> Outcome {
    let (file, data) = (open_direct("file")?, aligned(&pattern(1, 8 * PAGE))?);
    let (first, second) = data.split_at(3 * PAGE);
    assert_eq!(rustix::io::pwritev(&file, &[second, first].map(IoSlice::new), 0)?, data.len());
    let mut found = MmapMut::map_anon(data.len())?;
    let (first, second) = found.split_at_mut(3 * PAGE);
    assert_eq!(
        rustix::io::preadv(&file, &mut [second, first].map(IoSliceMut::new), 0)?,
        data.len()
    );
    assert_bytes(&found, &data);

    // The pages of a mapping that lie past the end of its file cannot be touched.
    let (before, empty) = (fs::read("file")?, synced("empty", &data)?);
    let mut bad = map_shared(&empty)?;
    empty.set_len(0)?;
    assert_errno(file.write_at(&bad, 4 * PAGE as u64), Errno::FAULT);
    assert_errno(file.read_at(&mut bad, 0), Errno::FAULT);
    assert_file("file", &before);
    Ok(())
}

fn a_write_sets_times_and_drops_setuid(_: &Filesystem) -> Outcome {
    let file = open_direct("file")?;
    file.set_modified(std::time::UNIX_EPOCH)?;
    chmod("file", 0o4777)?;
    as_user(1000, || Ok(write_aligned(&file, &[1; PAGE], 0)?))?;
    let status = file.metadata()?;
    assert!(status.mode() == 0o100777 && status.mtime() > 0, "{status:?}");
    Ok(())
}

fn appends_do_not_overlap(_: &Filesystem) -> Outcome {
    const RECORDS: usize = 40;
    thread::scope(|scope| {
        for (writer, flags) in (1..).zip([OFlags::DIRECT, OFlags::DIRECT, OFlags::empty()]) {
            scope.spawn(move || -> Outcome {
                let mut file = open_with("log", flags | OFlags::APPEND)?;
                let record = aligned(&[writer; 2 * PAGE])?;
                Ok((0..RECORDS).try_for_each(|_| file.write_all(&record))?)
            });
        }
    });
    let mut counts = [0; 4];
    for record in fs::read("log")?.chunks(2 * PAGE) {
        assert_bytes(record, &[record[0]; 2 * PAGE]);
        counts[usize::from(record[0])] += 1;
    }
    assert_eq!(counts, [0, RECORDS, RECORDS, RECORDS]);
    Ok(())
}

fn synced_writes_survive_a_power_cut(filesystem: &Filesystem) -> Outcome {
    let mut model = pattern(1, 10 * PAGE);
    fs::write("file", &model)?;
    for (offset, flags) in
        [(PAGE, OFlags::DSYNC), (MIB, OFlags::DSYNC), (8 * PAGE, OFlags::empty())]
    {
        let bytes = pattern(offset as u64, 4 * PAGE);
        until_power_cut(filesystem, || {
            let file = open_with("file", OFlags::DIRECT | flags)?;
            write_aligned(&file, &bytes, offset)?;
            if flags.is_empty() {
                file.sync_data()?;
            }
            Ok(file)
        })?;
        splice_in(&mut model, offset, &bytes);
        assert_file("file", &model);
    }
    Ok(())
}

/// Appends to `path` until that fails with `errno`, and then writes its start again.
fn fill_and_overwrite(path: &std::path::Path, errno: Errno) -> Outcome {
    let (file, chunk, mut size) = (open_direct(path)?, aligned(&pattern(1, MIB))?, 0);
    loop {
        match file.write_at(&chunk[size % MIB..], size as u64) {
            Ok(count) => size += count,
            refusal => break assert_errno(refusal, errno),
        }
    }
    assert!(size > 3 * MIB && file.metadata()?.len() == size as u64, "{size} bytes went in");
    assert_bytes(&read_aligned(&file, size - PAGE, MIB)?, &chunk[(size - PAGE) % MIB..][..PAGE]);
    write_aligned(&file, &pattern(2, 3 * MIB), 0)?;
    file.sync_all()?;
    assert_bytes(&read_aligned(&file, 0, 3 * MIB)?, &pattern(2, 3 * MIB));
    Ok(())
}

fn a_full_disk_refuses_only_new_blocks(filesystem: &Filesystem) -> Outcome {
    let free = filesystem.free_bytes()?;
    fill_and_overwrite("file".as_ref(), Errno::NOSPC)?;
    fs::remove_file("file")?;
    filesystem.assert_used(free, 0)
}

fn a_quota_refuses_only_new_blocks(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 5M");
    fill_and_overwrite(&alice.path("file"), Errno::DQUOT)?;
    assert!(visible("alice")? <= 5 * MIB);
    Ok(())
}

/// The disk may get any mix of old and new bytes, but their checksum must be of what it got.
fn the_buffer_may_change_in_flight(_: &Filesystem) -> Outcome {
    const SIZE: usize = 64 * PAGE;
    let (memory, file) = (synced("/tmp/buffer", &[0; SIZE])?, open_direct("file")?);
    let (mut buffer, mut same_buffer) = (map_shared(&memory)?, map_shared(&memory)?);
    let scribble = || {
        same_buffer.iter_mut().step_by(512).for_each(|byte| *byte = byte.wrapping_add(1));
        Ok(())
    };
    beside(scribble, || {
        for offset in (0..50 * SIZE as u64).step_by(SIZE) {
            file.write_all_at(&buffer, offset)?;
            file.read_exact_at(&mut buffer, offset)?;
        }
        Ok(())
    })?;
    drop_caches()?;
    assert_eq!(fs::read("file")?.len(), 50 * SIZE);
    Ok(())
}

/// Each call faults on pages of the file whose locks it holds.
fn the_buffer_may_map_the_file(_: &Filesystem) -> Outcome {
    const HALF: usize = 32 * PAGE;
    let mut model = pattern(1, 2 * HALF);
    let (buffered, direct) = (synced("file", &model)?, open_direct("file")?);
    let cold_map = || evict(&buffered).and_then(|()| map_shared(&buffered));
    direct.write_all_at(&cold_map()?[..HALF], 2 * HALF as u64)?;
    model.extend_from_within(..HALF);
    direct.read_exact_at(&mut cold_map()?[..HALF], HALF as u64)?;
    model.copy_within(HALF..2 * HALF, 0);
    // The buffer is the very range.
    direct.write_all_at(&cold_map()?[..HALF], 0)?;
    direct.read_exact_at(&mut cold_map()?[HALF..], HALF as u64)?;
    assert_file("file", &model);
    drop_caches()?;
    assert_file("file", &model);
    Ok(())
}

/// A block has its own number or zeros, and never what its place on the disk was used for since.
fn races_with_truncation(_: &Filesystem) -> Outcome {
    let file = open_direct("file")?;
    let data: Vec<_> = (1..=200).flat_map(|number| [number; PAGE]).collect();
    let check = || {
        for (found, written) in read_aligned(&file, 0, MIB)?.chunks(PAGE).zip(data.chunks(PAGE)) {
            assert!(found == written || found == [0; PAGE], "block {} is wrong", written[0] - 1);
        }
        Ok(())
    };
    let truncate = || {
        file.set_len((fastrand::usize(..200) * PAGE) as u64)?;
        Ok(synced("other", &[0xff; 20 * PAGE]).map(drop)?)
    };
    let write = || {
        for _ in 0..100 {
            let offset = fastrand::usize(..150) * PAGE;
            write_aligned(&file, &data[offset..][..50 * PAGE], offset)?;
        }
        Ok(())
    };
    beside(check, || beside(truncate, write))?;
    check()
}

fn waits_for_a_busy_fileset(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let file = open_direct(home.path("file"))?;
    write_aligned(&file, &[1; PAGE], 0)?;
    let busy = hold_busy("home")?;
    thread::scope(|scope| {
        let writer = scope.spawn(|| write_aligned(&file, &[2; PAGE], 0));
        wait_until("the writer waits", || blocked_threads() == 1);
        assert_bytes(&read_aligned(&file, 0, PAGE)?, &[1; PAGE]);
        assert!(!writer.is_finished());
        drop(busy);
        Outcome::Ok(writer.join().expect("the writer panicked")?)
    })?;
    assert_file(home.path("file"), &[2; PAGE]);
    Ok(())
}

fn a_clone_has_every_write_that_returned(filesystem: &Filesystem) -> Outcome {
    let (file, is_first) = (open_direct("file")?, AtomicBool::new(true));
    write_aligned(&file, &pattern(1, MIB), 0)?;
    let overwrite_the_end = || {
        let byte = if is_first.fetch_xor(true, SeqCst) { 1 } else { 2 };
        Ok(write_aligned(&file, &[byte; PAGE], MIB)?)
    };
    overwrite_the_end()?;
    beside(overwrite_the_end, || {
        sagafs("clone /mnt root");
        Ok(())
    })?;
    write_aligned(&file, &pattern(2, 2 * MIB), 0)?;

    let backup = Mounted::new(filesystem, "root.backup");
    let flags = OFlags::DIRECT | OFlags::CLOEXEC;
    let old =
        read_aligned(&rustix::fs::open(backup.path("file"), flags, 0.into())?.into(), 0, 2 * MIB)?;
    assert_bytes(&old[..MIB], &pattern(1, MIB));
    assert!(old[MIB..] == [1; PAGE] || old[MIB..] == [2; PAGE]);
    assert_file("file", &pattern(2, 2 * MIB));
    Ok(())
}

fn an_append_from_a_buffer_that_ends_early_says_how_far_it_came(_: &Filesystem) -> Outcome {
    let (file, backing) = (open_direct("file")?, open("backing")?);
    backing.set_len(4 * MIB as u64)?;
    let buffer = map_shared(&backing)?;
    backing.set_len(3 * MIB as u64)?;
    assert_eq!(rustix::io::write(&file, &buffer)?, 3 * MIB);
    assert_eq!(file.metadata()?.len(), 3 * MIB as u64);
    Ok(())
}
