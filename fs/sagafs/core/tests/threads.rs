//! Real threads, which no seed controls.

use crate::rig::{filled, Rig};
use fastrand::Rng;
use sagafs_core::format::{BLOCK_BYTES, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::{Aggregate, Error, OpenFileset, OpenOptions};
use sagafs_sim::disk::Disk;
use sagafs_sim::host;
use sagafs_testkit::{AggregateExt, FilesetExt};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

/// A disk that can hold one request: it meets the test at the barrier, twice.
struct Gated {
    disk: Arc<Disk>,
    holds_flush: AtomicBool,
    holds_write: AtomicBool,
    barrier: Barrier,
}

impl Gated {
    fn mount() -> (Arc<Self>, Rig) {
        let disk = host::formatted(64);
        let [holds_flush, holds_write] = [false; 2].map(AtomicBool::new);
        let gated = Arc::new(Self {
            disk: disk.clone(),
            holds_flush,
            holds_write,
            barrier: Barrier::new(2),
        });
        let aggregate =
            Aggregate::open(Device::new(gated.clone()), &OpenOptions::default()).unwrap();
        aggregate.start_writing().unwrap();
        (gated, Rig { disk, open: OpenFileset::open(&aggregate, b"root").unwrap(), aggregate })
    }

    fn pass(&self, holds: &AtomicBool) {
        if holds.swap(false, SeqCst) {
            self.barrier.wait();
            self.barrier.wait();
        }
    }
}

impl BlockDevice for Gated {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.disk.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.pass(&self.holds_write);
        self.disk.write_at(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.pass(&self.holds_flush);
        self.disk.flush()
    }
}

#[test]
fn commits_that_wait_together_share_one_flush() {
    const WAITERS: usize = 8;
    let (gated, rig) = &Gated::mount();
    let (before, changed) = (rig.disk.traffic().flushes, &Barrier::new(WAITERS + 1));
    rig.create("first").unwrap();
    gated.holds_flush.store(true, SeqCst);
    thread::scope(|scope| {
        scope.spawn(|| rig.aggregate.checkpoints.commit().unwrap());
        gated.barrier.wait();
        for number in 0..WAITERS {
            scope.spawn(move || {
                rig.create(&number.to_string()).unwrap();
                changed.wait();
                rig.aggregate.checkpoints.commit().unwrap();
                assert!(rig.crash().find(&number.to_string()).is_some());
            });
        }
        changed.wait();
        gated.barrier.wait();
    });
    assert_eq!(rig.disk.traffic().flushes, before + 2);
}

/// If the sync waited for either, this would never end.
#[test]
fn a_sync_waits_for_neither_a_checkpoint_nor_a_bulk_writer() {
    let (gated, rig) = &Gated::mount();
    let _bulk = rig.open.begin_write(SEGMENT_BLOCKS).unwrap();
    rig.create("before").unwrap();
    gated.holds_write.store(true, SeqCst);
    thread::scope(|scope| {
        scope.spawn(|| rig.aggregate.checkpoints.checkpoint().unwrap());
        gated.barrier.wait();
        let synced =
            rig.put("during", &filled(1, 2)).and_then(|_| rig.aggregate.checkpoints.commit());
        let wreck = rig.wreck();
        gated.barrier.wait();
        synced.unwrap();
        assert_eq!(Rig::mount(wreck).get("during").unwrap(), filled(1, 2));
    });
    let rig = rig.crash();
    assert!(rig.find("before").is_some());
    assert_eq!(rig.get("during").unwrap(), filled(1, 2));
}

/// Overwrites and reads one file, among small ones. Returns the byte in each of its blocks.
fn churn(rig: &Rig, name: &str, blocks: usize, seed: u64) -> Vec<u8> {
    let (mut rng, mut bytes) = (Rng::with_seed(seed), vec![0; blocks]);
    let file = rig.put(name, &filled(0, blocks)).unwrap();
    for step in 0..1500 {
        let (count, byte) = (rng.usize(1..=16), rng.u8(..));
        let first = rng.usize(..blocks - count);
        let data = filled(byte, count);
        if !(rng.u8(..8) == 0 && rig.open.carry(file, first as u64, &data, 0).unwrap()) {
            rig.open.write(file, first as u64 * BLOCK_BYTES, &data).unwrap();
        }
        bytes[first..first + count].fill(byte);
        let probe = rng.usize(..blocks);
        assert_eq!(rig.read_block(file, probe as u64).unwrap(), filled(bytes[probe], 1));

        let small = format!("{name}.{}", step % 40);
        match rig.find(&small) {
            Some(_) => rig.remove(&small),
            None => _ = rig.put(&small, &[byte; 1500]).unwrap(),
        }
        match rng.u8(..100) {
            0..5 => rig.aggregate.checkpoints.commit().unwrap(),
            5 => _ = rig.aggregate.space.shrink(50),
            _ => {}
        }
    }
    rig.aggregate.checkpoints.commit().unwrap();
    bytes
}

#[test]
fn writers_readers_and_the_background_thread_get_along() {
    let options = OpenOptions { discard: true, memory_bytes: Some(4 << 20), ..Default::default() };
    let rig = &Rig::read_only(host::formatted(64), &options).unwrap();
    rig.aggregate.start_writing().unwrap();
    let blocks = rig.aggregate.space.capacity().free_blocks as usize * 7 / 10 / 4;
    let (sets, results) = (["root", "root", "a", "b"], &Mutex::new(Vec::new()));
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                rig.aggregate.checkpoints.wait_for_work();
                rig.aggregate.maintain();
            }
            assert_eq!(host::take_complaints(), [""; 0]);
        });
        let writers = Vec::from_iter(sets.into_iter().zip(0..).map(|(set, seed)| {
            scope.spawn(move || {
                let bytes = churn(&rig.fileset(set), &seed.to_string(), blocks, seed);
                results.lock().unwrap().push((set, seed.to_string(), bytes));
            })
        }));
        let panics = writers.into_iter().filter_map(|writer| writer.join().err()).count();
        stop.store(true, SeqCst);
        rig.aggregate.checkpoints.wake();
        assert_eq!(panics, 0);
    });
    assert!(rig.aggregate.space.report().unwrap().statistics.cleaned_segments > 50);
    let rig = rig.crash();
    for (set, name, bytes) in results.lock().unwrap().iter() {
        let expected = bytes.iter().map(|&byte| filled(byte, 1)).collect::<Vec<_>>().concat();
        assert!(rig.fileset(set).get(name).unwrap() == expected, "{name} differs");
    }
}

#[test]
fn racing_reservations_stay_within_the_capacity_and_give_it_all_back() {
    let rig = Rig::new(64);
    let filesets = ["root", "root", "a", "b"].map(|name| rig.fileset(name).open);
    let before = rig.settled().space;
    let (limit, start) = (before.reservable_blocks(), Barrier::new(filesets.len()));
    // `held` rises after a grant and falls before a release, so it is never above what is held.
    let [held, large_grants, refusals] = [0; 3].map(AtomicU64::new);
    let race = |open: &OpenFileset, mut rng: Rng| {
        let mut own = Vec::new();
        let release = |blocks| {
            held.fetch_sub(blocks, SeqCst);
            open.release(blocks);
        };
        start.wait();
        for _ in 0..100_000 {
            // A few blocks, about as many as a processor counts by itself, or nearly all.
            let blocks = match rng.u8(..16) {
                0 => limit - rng.u64(..600),
                1 => rng.u64(400..600),
                _ => rng.u64(1..=8),
            };
            match open.reserve(blocks) {
                Ok(()) => {
                    let all = held.fetch_add(blocks, SeqCst) + blocks;
                    assert!(all <= limit, "{all} blocks are held, of {limit}");
                    large_grants.fetch_add((blocks > limit / 2).into(), SeqCst);
                    own.push(blocks);
                }
                Err(error) => {
                    assert_eq!(error, Error::NoSpace);
                    refusals.fetch_add(1, SeqCst);
                }
            }
            own.drain(..own.len().saturating_sub(rng.usize(..6))).for_each(release);
        }
        own.into_iter().for_each(release);
    };
    thread::scope(|scope| {
        for (open, seed) in filesets.iter().zip(0..) {
            scope.spawn(move || race(open, Rng::with_seed(seed)));
        }
    });
    assert!(large_grants.load(SeqCst) > 0 && refusals.load(SeqCst) > 0);
    assert_eq!(rig.aggregate.space.capacity(), before);
    // A count below zero would not show in the capacity.
    assert_eq!([rig.open.reserve(limit), rig.open.reserve(1)], [Ok(()), Err(Error::NoSpace)]);
}
