// SPDX-License-Identifier: GPL-2.0

//! A disk that loses power, or fails its writes or reads, under dm-flakey.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(power_cuts_amid_parallel_work).sagafs_only().on_small_disk(),
    case!(fsync_reports_failed_writes).sagafs_only(),
    case!(an_outage_is_reported_once_to_each_caller).sagafs_only(),
    case!(refused_truncation_changes_nothing).sagafs_only(),
    case!(fsync_reports_an_earlier_failure_of_writeback).sagafs_only(),
    case!(writes_go_round_a_bad_segment).sagafs_only().on_small_disk(),
    case!(failed_reads_do_no_lasting_harm).sagafs_only(),
];

/// Work that can be repeated. It makes version `n` of its files durable, and checks after a crash
/// that they have that version or a later one.
struct Worker {
    advance: fn(version: u64) -> io::Result<()>,
    check: fn(synced: u64) -> Outcome,
}

const RECORD: usize = 1500;
const APPENDER: Worker = Worker {
    advance: |version| {
        let mut log = File::options().append(true).create(true).open("work/log")?;
        log.write_all(&pattern(version, RECORD))?;
        log.sync_data()
    },
    check: |synced| {
        let log = fs::read("work/log")?;
        assert!(log.len() >= (synced as usize + 1) * RECORD, "record {synced} is lost");
        for (version, record) in (0..).zip(log.chunks(RECORD)) {
            assert_bytes(record, &pattern(version, RECORD)[..record.len()]);
        }
        Ok(())
    },
};

/// Bytes that start with their version.
fn stamped(version: u64, length: usize) -> Vec<u8> {
    [&version.to_le_bytes()[..], &pattern(version, length - 8)].concat()
}

#[track_caller]
fn assert_stamped(bytes: &[u8], at_least: u64, length: usize) -> Outcome {
    let version = u64::from_le_bytes(*bytes.first_chunk().ok_or("no version")?);
    assert!(version >= at_least, "version {at_least} was synced, and {version} is there");
    assert_bytes(bytes, &stamped(version, length));
    Ok(())
}

const REPLACER: Worker = Worker {
    advance: |version| {
        fs::write("work/new", stamped(version, 100 * KIB))?;
        File::open("work/new")?.sync_all()?;
        fs::rename("work/new", "work/replaced")?;
        File::open("work")?.sync_all()
    },
    check: |synced| assert_stamped(&fs::read("work/replaced")?, synced, 100 * KIB),
};

const OVERWRITER: Worker = Worker {
    advance: |version| {
        let file = open("work/overwritten")?;
        file.write_all_at(&stamped(version, PAGE).repeat(300), 0)?;
        file.sync_data()
    },
    check: |synced| {
        let data = fs::read("work/overwritten")?;
        assert_eq!(data.len(), 300 * PAGE);
        data.chunks(PAGE).try_for_each(|block| assert_stamped(block, synced, PAGE))
    },
};

/// It syncs nothing itself, but its names must be a prefix of those that it made.
const CREATOR: Worker = Worker {
    advance: |version| fs::write(format!("work/n{version:06}"), pattern(version, 5000)),
    check: |_| {
        let made = names("work")?.into_iter().filter(|name| name.as_encoded_bytes()[1] == b'0');
        for (version, name) in (0..).zip(made) {
            assert_eq!(name, *format!("n{version:06}"));
            let data = fs::read(format!("work/n{version:06}"))?;
            assert_bytes(&data, &pattern(version, 5000)[..data.len()]);
        }
        Ok(())
    },
};

/// Runs the workers until each has done `versions`, and cuts the power as they go on. Returns the
/// last version that each had finished before the cut.
fn work_until_cut(mapper: &Mapper, workers: &[Worker], versions: u64) -> Vec<u64> {
    let finished: Vec<_> = workers.iter().map(|_| AtomicU64::new(0)).collect();
    let (cutting, cut) = (&AtomicBool::new(false), &AtomicBool::new(false));
    thread::scope(|scope| {
        let threads: Vec<_> = (workers.iter().zip(&finished))
            .map(|(worker, finished)| {
                scope.spawn(move || {
                    for version in (0..).take_while(|_| !cut.load(SeqCst)) {
                        match (worker.advance)(version) {
                            Ok(()) => finished.store(version, SeqCst),
                            // What was written after the cut does not read back.
                            Err(error) => return assert!(cutting.load(SeqCst), "{error}"),
                        }
                    }
                })
            })
            .collect();
        wait_until("the workers are under way", || {
            threads.iter().any(|thread| thread.is_finished())
                || finished.iter().all(|version| version.load(SeqCst) >= versions)
        });
        // Nothing more can be synced while the disk is suspended, so the counts are as late as can be.
        mapper.suspend();
        let synced = finished.iter().map(|version| version.load(SeqCst)).collect();
        cutting.store(true, SeqCst);
        mapper.fail("drop_writes");
        cut.store(true, SeqCst);
        synced
    })
}

fn power_cuts_amid_parallel_work(filesystem: &Filesystem) -> Outcome {
    let workers = [APPENDER, REPLACER, OVERWRITER, CREATOR];
    let free_at_first = filesystem.free_bytes()?;
    for versions in [1, 5, 12, 30] {
        let mapper = Mapper::insert(filesystem)?;
        fs::create_dir("work")?;
        let orphan = open("orphan")?;
        orphan.write_all_at(&pattern(1, 8 * MIB), 0)?;
        fs::remove_file("orphan")?;
        orphan.sync_all()?;
        let synced = work_until_cut(&mapper, &workers, versions);
        drop(orphan);
        mapper.remove();

        filesystem.fsck();
        filesystem.mount();
        workers.iter().zip(synced).try_for_each(|(worker, synced)| (worker.check)(synced))?;
        fs::remove_dir_all("work")?;
        assert!(filesystem.free_bytes()? >= free_at_first - MIB, "the orphan still takes space");
    }
    Ok(())
}

fn write_and_sync(name: &str, data: &[u8]) -> io::Result<()> {
    let file = open(name)?;
    file.write_all_at(data, 0)?;
    file.sync_all()
}

/// Each block of the file must be readable, and have the bytes of one version or the other.
fn assert_old_or_new(name: &str, old: &[u8], new: &[u8]) -> Outcome {
    let found = fs::read(name)?;
    assert_eq!(found.len(), old.len());
    for (index, block) in found.chunks(PAGE).enumerate() {
        let is_from = |version: &[u8]| version[index * PAGE..].starts_with(block);
        assert!(is_from(old) || is_from(new), "block {index} of {name} was never written");
    }
    Ok(())
}

/// The sizes take the three ways to the disk: inline, with the commit record, and by writeback.
fn fsync_reports_failed_writes(filesystem: &Filesystem) -> Outcome {
    for size in [100, 2 * PAGE, 3 * MIB] {
        let [name, later] = &["file", "later"].map(|name| format!("{name}{size}"));
        let [old, new] = [1, 2].map(|seed| pattern(seed, size));
        let mapper = Mapper::insert(filesystem)?;
        write_and_sync(name, &old)?;
        mapper.fail("error_writes");
        assert_errno(write_and_sync(name, &new), Errno::IO);

        // The aggregate may have stopped writing. If it has not, its word must hold again.
        mapper.heal();
        let later_was_synced = write_and_sync(later, &new).is_ok();
        mapper.remove();
        filesystem.fsck();
        filesystem.mount();
        assert_old_or_new(name, &old, &new)?;
        if later_was_synced {
            assert_file(later, &new);
        }
    }
    Ok(())
}

/// No flush fails here, so the aggregate goes on, and checkpoints after the failure.
fn fsync_reports_an_earlier_failure_of_writeback(filesystem: &Filesystem) -> Outcome {
    let [old, new] = [1, 2].map(|seed| pattern(seed, 3 * MIB));
    write_and_sync("file", &old)?;
    let mapper = Mapper::insert(filesystem)?;
    let file = open("file")?;
    mapper.fail("error_writes");
    file.write_all_at(&new, 0)?;
    // The error that this takes is that of its own descriptor.
    assert_errno(open("file")?.sync_all(), Errno::IO);
    mapper.heal();
    assert_errno(file.sync_all(), Errno::IO);
    drop(file);

    write_and_sync("later", &new)?;
    mapper.remove();
    filesystem.fsck();
    filesystem.mount();
    assert_file("later", &new);
    assert_old_or_new("file", &old, &new)
}

fn an_outage_is_reported_once_to_each_caller(filesystem: &Filesystem) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let (writer, bystander) = (synced("file", &[1; PAGE])?, open("file")?);
    mapper.fail("error_writes");
    writer.write_all_at(&[2; PAGE], 0)?;
    assert_errno(writer.sync_data(), Errno::IO);
    mapper.heal();

    writer.sync_data()?;
    assert_errno(bystander.sync_data(), Errno::IO);
    bystander.sync_data()?;
    assert_errno(rustix::fs::syncfs(File::open(".")?), Errno::IO);
    rustix::fs::syncfs(File::open(".")?)?;
    mapper.fail("drop_writes");
    drop((writer, bystander));
    mapper.remove();
    filesystem.mount();
    assert_file("file", &[2; PAGE]);
    Ok(())
}

fn writes_go_round_a_bad_segment(filesystem: &Filesystem) -> Outcome {
    let capacity = || rustix::fs::statvfs(".").map(|space| space.f_blocks as usize * PAGE);
    let capacity_at_first = capacity()?;
    let mapper = Mapper::insert(filesystem)?;
    mapper.fail_range(40 * MIB..41 * MIB);
    let data = pattern(1, 60 * MIB);
    write_and_sync("file", &data)?;
    mapper.filesystem.remount();
    assert_file("file", &data);
    assert_eq!(capacity()?, capacity_at_first, "a failure without a reason cost a segment");
    mapper.remove();
    filesystem.mount();
    Ok(())
}

fn failed_reads_do_no_lasting_harm(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    fs::write("file", &data)?;
    fs::create_dir("many")?;
    (0..1000).try_for_each(|index| fs::write(format!("many/{index}"), &data[..500]))?;
    let mapper = Mapper::insert(filesystem)?;
    let file = File::open("file")?;

    mapper.fail("error_reads");
    assert_errno(file.read_at(&mut [0; PAGE], 0), Errno::IO);
    assert_errno(map_private(&file)?.advise(memmap2::Advice::PopulateRead), Errno::FAULT);
    assert_errno(fs::read("many/500"), Errno::IO);
    assert_errno(fs::remove_file("many/600"), Errno::IO);

    mapper.heal();
    drop(file);
    assert_file("file", &data);
    assert_file("many/500", &data[..500]);
    fs::remove_file("many/600")?;
    write_and_sync("later", &data)?;
    mapper.remove();
    filesystem.mount();
    Ok(())
}

fn refused_truncation_changes_nothing(filesystem: &Filesystem) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let data = pattern(1, MIB);
    write_and_sync("file", &data)?;
    mapper.fail_flushes();
    assert_errno(write_and_sync("other", b"stops the aggregate"), Errno::IO);
    mapper.heal();

    assert_errno(open("file")?.set_len(100), Errno::IO);
    assert_file("file", &data);
    mapper.remove();
    filesystem.mount();
    assert_file("file", &data);
    Ok(())
}
