// SPDX-License-Identifier: GPL-2.0

//! Many requests in flight, through libaio's system calls and io_uring; and `RWF_NOWAIT`.

use std::fs::{self, File};
use std::io::{IoSlice, IoSliceMut};

use rustix::io::{preadv2, pwritev2, ReadWriteFlags};

use crate::harness::asynchronous::*;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(writes_in_any_order_and_reads).stock_kernel_only(),
    case!(overlapping_writes_leave_whole_blocks).stock_kernel_only(),
    case!(synchronous_writes_survive_a_power_cut).stock_kernel_only(),
    case!(errors_reach_their_own_request).sagafs_only().stock_kernel_only(),
    case!(nowait_reads_only_what_is_cached),
    case!(nowait_does_not_wait_for_a_run_of_small_files).sagafs_only(),
    case!(nowait_does_not_wait_for_the_rest_of_a_small_file).sagafs_only(),
    case!(nowait_direct_reads_work_and_writes_do_not).sagafs_only(),
    case!(unaligned_writes_may_lie_between_aligned_ones).sagafs_only().stock_kernel_only(),
];

const CHUNK: usize = 4 * PAGE;
const PLAIN: ReadWriteFlags = ReadWriteFlags::empty();

/// Writes all of `data` at once, with its chunks shuffled.
fn write_shuffled(engine: Engine, file: &File, data: &[u8], flags: ReadWriteFlags) -> Outcome {
    let chunks = data.chunks(CHUNK).enumerate();
    let mut writes: Vec<_> = chunks.map(|(at, bytes)| Request::write(at * CHUNK, bytes)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut writes);
    engine(file, &mut writes, flags)?;
    writes.iter().for_each(|write| assert_eq!(write.result, Ok(write.buffer.len())));
    Ok(())
}

fn writes_in_any_order_and_reads(_: &Filesystem) -> Outcome {
    for (index, engine) in ENGINES.into_iter().enumerate() {
        for file in [open_direct(format!("direct {index}"))?, open(format!("buffered {index}"))?] {
            // The first round extends the file, and the second overwrites it.
            for data in [pattern(1, 100 * CHUNK), pattern(2, 100 * CHUNK)] {
                write_shuffled(engine, &file, &data, PLAIN)?;
                let data = &data[..data.len() - 100];
                file.set_len(data.len() as u64)?;
                evict(&file)?;
                let mut reads: Vec<_> =
                    (0..=100).map(|at| Request::read(at * CHUNK, CHUNK)).collect();
                engine(&file, &mut reads, PLAIN)?;
                for (read, expected) in reads.iter().zip(data.chunks(CHUNK).chain([&[][..]])) {
                    assert_bytes(&read.buffer[..read.result?], expected);
                }
            }
        }
    }
    Ok(())
}

fn overlapping_writes_leave_whole_blocks(_: &Filesystem) -> Outcome {
    for engine in ENGINES {
        let file = open_direct("file")?;
        let write = |number: usize| Request::write(number % 8 * PAGE, &[number as u8; CHUNK]);
        let mut writes: Vec<_> = (1..=64).map(write).collect();
        engine(&file, &mut writes, PLAIN)?;
        assert!(writes.iter().all(|write| write.result == Ok(CHUNK)));
        assert_eq!(bytes_held(&file)?, 7 * PAGE + CHUNK);
        for (index, block) in fs::read("file")?.chunks(PAGE).enumerate() {
            assert_bytes(block, &[block[0]; PAGE]);
            let first = usize::from(block[0]) % 8;
            assert!(block[0] > 0 && (first..first + CHUNK / PAGE).contains(&index));
        }
    }
    Ok(())
}

fn synchronous_writes_survive_a_power_cut(filesystem: &Filesystem) -> Outcome {
    open("file")?;
    for (round, engine) in (1usize..).zip(ENGINES) {
        let data = pattern(round as u64, round * 20 * CHUNK);
        until_power_cut(filesystem, || {
            write_shuffled(engine, &open_direct("file")?, &data, ReadWriteFlags::DSYNC)
        })?;
        assert_file("file", &data);
    }
    Ok(())
}

fn errors_reach_their_own_request(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 256K");
    for engine in ENGINES {
        let file = open_direct(alice.path("file"))?;
        let mut writes: Vec<_> = (0..100).map(|at| Request::write(at * PAGE, &[1; PAGE])).collect();
        engine(&file, &mut writes, PLAIN)?;
        let mut model = Vec::new();
        for (at, write) in writes.iter().enumerate() {
            match write.result {
                Ok(PAGE) => splice_in(&mut model, at * PAGE, &[1; PAGE]),
                refusal => assert_errno(refusal, Errno::DQUOT),
            }
        }
        assert_eq!(bytes_held(&file)?, 256 * KIB - PAGE);
        assert_file(alice.path("file"), &model);
        file.set_len(0)?;
    }
    Ok(())
}

fn read_nowait(file: &File, offset: usize) -> std::io::Result<Vec<u8>> {
    let mut buffer = aligned(&[0xee; CHUNK])?;
    let vector = &mut [IoSliceMut::new(&mut buffer)];
    let count = preadv2(file, vector, offset as u64, ReadWriteFlags::NOWAIT)?;
    Ok(buffer[..count].to_vec())
}

/// The call may start readahead, which must not be able to finish before it looks again.
fn read_while_suspended(mapper: &Mapper, file: &File, offset: usize) -> std::io::Result<Vec<u8>> {
    mapper.suspend();
    let read = std::thread::scope(|scope| {
        let reader = scope.spawn(|| read_nowait(file, offset));
        wait_until("the read has returned", || reader.is_finished());
        reader.join().expect("the reader panicked")
    });
    mapper.resume();
    read
}

fn nowait_reads_only_what_is_cached(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    fs::write("file", &data)?;
    let mapper = Mapper::insert(filesystem)?;
    let file = open("file")?;
    assert_file("file", &data);
    assert_bytes(&read_nowait(&file, CHUNK)?, &data[CHUNK..][..CHUNK]);
    evict(&file)?;
    assert_errno(read_while_suspended(&mapper, &file, CHUNK), Errno::AGAIN);
    assert_file("file", &data);
    drop(file);
    mapper.remove();
    filesystem.mount();
    Ok(())
}

/// A plain read of the second would fetch its neighbours too, and wait for them.
fn nowait_does_not_wait_for_a_run_of_small_files(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, CHUNK);
    let mapper = Mapper::insert(filesystem)?;
    let (first, second) = (synced("first", &data)?, synced("second", &data)?);
    rustix::fs::syncfs(&first)?;
    evict(&second)?;
    // The first read after a write never starts a run.
    for _ in 0..2 {
        evict(&first)?;
        assert_file("first", &data);
    }
    assert_errno(read_while_suspended(&mapper, &second, 0), Errno::AGAIN);
    assert_file("second", &data);
    drop((first, second));
    mapper.remove();
    filesystem.mount();
    Ok(())
}

/// Reading a cached page can start readahead, and there the kernel does not say who may not wait.
fn nowait_does_not_wait_for_the_rest_of_a_small_file(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, 8 * PAGE);
    let mapper = Mapper::insert(filesystem)?;
    let file = synced("file", &data)?;
    rustix::fs::syncfs(&file)?;
    evict(&file)?;
    rustix::io::pread(&file, &mut [0; PAGE], 0)?;
    let read = read_while_suspended(&mapper, &file, PAGE)?;
    assert_bytes(&read, &data[PAGE..][..read.len().max(PAGE)]);
    assert_file("file", &data);
    drop(file);
    mapper.remove();
    filesystem.mount();
    Ok(())
}

fn nowait_direct_reads_work_and_writes_do_not(_: &Filesystem) -> Outcome {
    let (file, data) = (open_direct("file")?, pattern(1, MIB));
    write_aligned(&file, &data, 0)?;
    assert_bytes(&read_nowait(&file, CHUNK)?, &data[CHUNK..][..CHUNK]);
    let buffer = aligned(&[1; PAGE])?;
    assert_errno(
        pwritev2(&file, &[IoSlice::new(&buffer)], 0, ReadWriteFlags::NOWAIT),
        Errno::AGAIN,
    );
    assert_file("file", &data);

    // Dirty data would have to be written back first.
    write_aligned(&open("file")?, &buffer, 0)?;
    assert_errno(read_nowait(&file, 0), Errno::AGAIN);
    Ok(())
}

/// The unaligned ones go through folios that also hold the blocks of the others.
fn unaligned_writes_may_lie_between_aligned_ones(_: &Filesystem) -> Outcome {
    let mut model = pattern(0, 64 * PAGE);
    let (buffered, direct) = (synced("file", &model)?, open_direct("file")?);
    for (round, engine) in (1..=6).zip(ENGINES.into_iter().cycle()) {
        let write = |block: usize| {
            let bytes = pattern(round, [PAGE, 512][block % 2]);
            splice_in(&mut model, block * PAGE, &bytes);
            Request::write(block * PAGE, &bytes)
        };
        let mut writes: Vec<_> = (0..64).map(write).collect();
        let reread = || Ok(read_aligned(&buffered, 0, 64 * PAGE).map(drop)?);
        beside(reread, || Ok(engine(&direct, &mut writes, PLAIN)?))?;
        writes.iter().for_each(|write| assert_eq!(write.result, Ok(write.buffer.len())));
        assert_file("file", &model);
        buffered.sync_all()?;
    }
    Ok(())
}
