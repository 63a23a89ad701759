// SPDX-License-Identifier: GPL-2.0

//! Many threads at once, while another keeps syncing and dropping the caches.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{symlink, FileExt};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rustix::fs::{RenameFlags, XattrFlags, CWD};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(racing_for_the_same_names),
    case!(a_file_each),
    case!(stripes_of_one_file),
    case!(appending_to_one_file),
    case!(truncating_amid_writeback),
];

/// More than the guest has processors, so that threads are also preempted in the filesystem.
const THREADS: u64 = 6;

/// Runs `work` in each thread, with the thread's number and a generator seeded by it.
fn in_parallel<T: Send>(work: impl Fn(u64, Rng) -> Outcome<T> + Sync) -> Outcome<Vec<T>> {
    let work = &work;
    thread::scope(|scope| {
        let spawn = |number| scope.spawn(move || work(number, Rng::with_seed(number)));
        let workers: Vec<_> = (0..THREADS).map(spawn).collect();
        while !workers.iter().all(|worker| worker.is_finished()) {
            drop_caches()?;
            thread::sleep(Duration::from_millis(300));
        }
        workers.into_iter().map(|worker| worker.join().expect("a worker failed")).collect()
    })
}

/// What a call may meet when another thread has got there first.
pub const LOST_RACE: [Errno; 8] = [
    Errno::NOENT,
    Errno::EXIST,
    Errno::NOTDIR,
    Errno::ISDIR,
    Errno::NOTEMPTY,
    Errno::INVAL,
    Errno::PERM,
    Errno::LOOP,
];

/// Any order is right here. The harness then checks the result with a remount and with fsck.
fn racing_for_the_same_names(_: &Filesystem) -> Outcome {
    let successes = in_parallel(|_, mut random| {
        let mut successes = 0;
        for _ in 0..4000 {
            match random_operation(&mut random) {
                Ok(()) => successes += 1,
                Err(error) => {
                    let errno = Errno::from_io_error(&error).ok_or(&error)?;
                    assert!(LOST_RACE.contains(&errno), "{error}");
                }
            }
        }
        Ok(successes)
    })?;
    assert!(successes.iter().sum::<u32>() > 2000, "too few calls did anything: {successes:?}");
    Ok(())
}

pub fn random_operation(random: &mut Rng) -> io::Result<()> {
    let mut path = || {
        let parts: Vec<_> = (0..random.u8(1..=2)).map(|_| random.u8(..6).to_string()).collect();
        parts.join("/")
    };
    let (a, b) = (path(), path());
    let size = random.usize(..20 * KIB);
    match random.u8(..14) {
        0 | 1 => open(a)?.write_all_at(&pattern(1, size), random.u64(..9000)),
        2 => open(a)?.set_len(size as u64),
        3 => fs::read(a).map(drop),
        4 => fs::create_dir(a),
        5 => fs::remove_dir(a),
        6 | 7 => fs::remove_file(a),
        8 => fs::rename(a, b),
        9 => Ok(rustix::fs::renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE)?),
        10 if random.bool() => fs::hard_link(a, b),
        10 => symlink("0", a),
        11 => names(a).map(drop),
        12 => Ok(rustix::fs::setxattr(a, "user.x", &pattern(2, size / 8), XattrFlags::empty())?),
        _ => File::open(a)?.sync_all(),
    }
}

/// Each thread checks its own file against a copy in memory.
fn a_file_each(filesystem: &Filesystem) -> Outcome {
    let models = in_parallel(|number, mut random| {
        let file = open(number.to_string())?;
        let mut model = Vec::new();
        for _ in 0..600 {
            let offset = random.usize(..256 * KIB) >> random.u8(..8);
            let data = pattern(random.u64(..), random.usize(1..20 * KIB));
            let range = offset..offset + data.len();
            match random.u8(..8) {
                0 => {
                    file.set_len(offset as u64)?;
                    model.resize(offset, 0);
                }
                1 => file.sync_data()?,
                2 => assert_file(number.to_string(), &model),
                3 if range.end <= model.len() => {
                    map_shared(&file)?[range.clone()].copy_from_slice(&data);
                    model[range].copy_from_slice(&data);
                }
                _ => {
                    file.write_all_at(&data, offset as u64)?;
                    model.resize(model.len().max(range.end), 0);
                    model[range].copy_from_slice(&data);
                }
            }
        }
        Ok(model)
    })?;
    filesystem.check_twice(|| {
        models
            .iter()
            .enumerate()
            .for_each(|(number, model)| assert_file(number.to_string(), model));
        Ok(())
    })
}

/// Stripes share blocks and folios. Half the threads write them, and half store through a mapping,
/// which changes pages while their checksums are being computed unless they are kept stable.
fn stripes_of_one_file(filesystem: &Filesystem) -> Outcome {
    const STRIPE: usize = 1000;
    const STRIPES: u64 = THREADS * 200;
    const ROUNDS: u64 = 12;
    let contents = |stripe, round| pattern(stripe * ROUNDS + round, STRIPE);
    open("file")?.set_len(STRIPES * STRIPE as u64)?;
    in_parallel(|number, _| {
        let file = open("file")?;
        let mut map = map_shared(&file)?;
        for round in 0..ROUNDS {
            for stripe in (number..STRIPES).step_by(THREADS as usize) {
                let (offset, data) = (stripe as usize * STRIPE, contents(stripe, round));
                if round > 0 {
                    assert_bytes(&map[offset..][..STRIPE], &contents(stripe, round - 1));
                }
                if number % 2 == 0 {
                    file.write_all_at(&data, offset as u64)?;
                } else {
                    map[offset..][..STRIPE].copy_from_slice(&data);
                }
            }
            file.sync_data()?;
        }
        Ok(())
    })?;
    let expected: Vec<_> = (0..STRIPES).flat_map(|stripe| contents(stripe, ROUNDS - 1)).collect();
    filesystem.check_twice(|| {
        assert_file("file", &expected);
        Ok(())
    })
}

fn appending_to_one_file(filesystem: &Filesystem) -> Outcome {
    const RECORD: usize = 777;
    const RECORDS: usize = 500;
    in_parallel(|number, mut random| {
        let mut file = File::options().append(true).create(true).open("log")?;
        for _ in 0..RECORDS {
            file.write_all(&[number as u8 + 1; RECORD])?;
            if random.u8(..10) == 0 {
                file.sync_data()?;
            }
        }
        Ok(())
    })?;
    filesystem.check_twice(|| {
        let log = fs::read("log")?;
        assert_eq!(log.len(), THREADS as usize * RECORDS * RECORD);
        for number in 1..=THREADS as u8 {
            let whole = log.chunks(RECORD).filter(|record| *record == [number; RECORD]);
            assert_eq!(whole.count(), RECORDS);
        }
        Ok(())
    })
}

/// Data that is on its way to the disk must not make a truncated file grow again.
fn truncating_amid_writeback(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 64 * PAGE);
    let sizes = in_parallel(|number, mut random| {
        let truncate_one = |round| {
            let (name, size) = (format!("{number}-{round}"), random.usize(..data.len()));
            let file = open(&name)?;
            file.write_all_at(&data, 0)?;
            file.sync_data()?;
            file.write_all_at(&data, 0)?;
            thread::scope(|scope| {
                let syncer = scope.spawn(|| file.sync_data());
                file.set_len(size as u64).and(syncer.join().expect("the syncer failed"))
            })?;
            Ok((name, size))
        };
        (0..15).map(truncate_one).collect::<Outcome<Vec<_>>>()
    })?;
    filesystem.check_twice(|| {
        sizes.iter().flatten().for_each(|(name, size)| assert_file(name, &data[..*size]));
        Ok(())
    })
}
