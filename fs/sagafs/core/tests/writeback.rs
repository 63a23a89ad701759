// SPDX-License-Identifier: GPL-2.0

//! `io::Writer` under a host like the kernel, which completes requests late, in any order, and with
//! failures. The model: a file has exactly the blocks whose writes have ended well.

use crate::rig::{filled, Rig};
use fastrand::Rng;
use sagafs_core::format::{Place, VnodeId, BLOCK_BYTES, BLOCK_SIZE, SEGMENT_BLOCKS};
use sagafs_core::io::{inline_tail, Batch, Blocks, Dirty, Request, Writer};
use sagafs_core::sys::hosted::{fail_allocations, BlockDevice};
use sagafs_core::sys::{self, crc32c, Fault};
use sagafs_core::{Error, OpenFileset, Result};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

const SEEDS: u64 = 60;
const STEPS: usize = 150;

/// What goes wrong in a run.
#[derive(Clone, Copy, PartialEq)]
enum Faults {
    /// The device is away for some requests, and no writer waits. So no write may be lost.
    Outages,
    /// Requests fail for any reason.
    Device,
    /// Allocations fail too.
    DeviceAndMemory,
}

/// What the host has yet to do.
enum Work {
    Complete(Place, sys::Vec<Piece>, Request<Piece>),
    Submit(Batch<Piece>),
}

struct Host {
    open: OpenFileset,
    rng: RefCell<Rng>,
    queue: RefCell<Vec<Work>>,
    /// The writes that have ended since the model last looked, in order, and how.
    ended: RefCell<Vec<(Data, Result<()>)>>,
}

/// Some blocks of a file, as they were when a pass came to them.
#[derive(Clone, Debug)]
struct Data {
    vnode: VnodeId,
    range: Range<u64>,
    file_size: u64,
    /// Identifies the write, and decides its bytes.
    salt: u64,
    /// The first block of the piece that the writer was given.
    given_from: u64,
}

impl Data {
    fn end_offset(&self) -> u64 {
        self.file_size.min(self.range.end * BLOCK_BYTES)
    }

    fn block(&self, block: u64) -> Vec<u8> {
        let mut bytes = filled(((self.salt + block) % 255) as u8 + 1, 1);
        bytes[(self.file_size - block * BLOCK_BYTES).min(BLOCK_BYTES) as usize..].fill(0);
        bytes
    }

    fn bytes(&self) -> Vec<u8> {
        self.range.clone().map(|block| self.block(block)).collect::<Vec<_>>().concat()
    }
}

struct Piece {
    host: Rc<Host>,
    data: Data,
    tells_writer: bool,
    outcome: Result<()>,
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.host.ended.borrow_mut().push((self.data.clone(), self.outcome));
    }
}

impl Blocks for Piece {
    fn fileset(&self) -> &OpenFileset {
        &self.host.open
    }

    fn vnode(&self) -> VnodeId {
        self.data.vnode
    }

    fn range(&self) -> Range<u64> {
        self.data.range.clone()
    }

    fn split(mut self, count: u64) -> (Self, Option<Self>) {
        let (middle, end) = (self.data.range.start + count.max(1), self.data.range.end);
        if middle >= end {
            return (self, None);
        }
        self.data.range.end = middle;
        let data = Data { range: middle..end, ..self.data };
        let rest = Self { host: self.host.clone(), data, ..self };
        (self, Some(rest))
    }
}

impl Dirty for Piece {
    const IS_SYNCHRONOUS: bool = false;

    fn end_offset(&self) -> u64 {
        self.data.end_offset()
    }

    fn checksum(&self, index: usize) -> u32 {
        crc32c(&self.data.block(self.data.range.start + index as u64))
    }

    fn copy_to(&self, target: &mut [u8]) {
        target.copy_from_slice(&self.data.bytes()[..target.len()]);
    }

    fn stored(&self) -> Result<(u64, u64)> {
        self.fileset().status(self.vnode()).map(|status| (status.size, status.stored_bytes))
    }

    fn tells_writer(&self) -> bool {
        self.tells_writer
    }

    fn end(mut self, outcome: Result<()>) {
        self.outcome = outcome;
    }

    fn admit(batch: Batch<Self>) -> Option<Batch<Self>> {
        if batch.first()?.host.rng.borrow_mut().u8(..4) > 0 {
            return Some(batch);
        }
        Self::retry(batch, 0);
        None
    }

    fn submit(place: Place, pieces: sys::Vec<Self>, request: Request<Self>) {
        assert!(pieces.iter().map(Blocks::count).sum::<u64>() <= SEGMENT_BLOCKS);
        let host = pieces[0].host.clone();
        host.queue.borrow_mut().push(Work::Complete(place, pieces, request));
    }

    fn retry(batch: Batch<Self>, _pause_ms: u64) {
        let host = batch.first().expect("an empty batch is tried again").host.clone();
        host.queue.borrow_mut().push(Work::Submit(batch));
    }
}

#[derive(Default)]
struct File {
    name: String,
    /// The size that the host has given the file.
    host_size: u64,
    stored_size: u64,
    /// The write that each stored block is from.
    stored: BTreeMap<u64, Data>,
    /// The salts of all the writes of which a part has ended well.
    salts: BTreeSet<u64>,
    /// The blocks whose writes have not ended. As in a page cache, no second write starts
    /// meanwhile.
    in_flight: BTreeSet<u64>,
}

impl File {
    fn assert_blocks(&self, rig: &Rig, vnode: VnodeId, blocks: Range<u64>) {
        assert_eq!(rig.open.status(vnode).unwrap().size, self.stored_size, "{}", self.name);
        for block in blocks {
            let expected = self.stored.get(&block).map_or(filled(0, 1), |data| data.block(block));
            assert!(rig.read_block(vnode, block).unwrap() == expected, "{} {block}", self.name);
        }
    }
}

/// What the runs have come upon.
#[derive(Debug, Default)]
struct Coverage {
    overtaken: u64,
    failed_requests: u64,
    lost_pieces: u64,
    tails: u64,
}

struct Run<'a> {
    rig: Rig,
    host: Rc<Host>,
    rng: Rng,
    faults: Faults,
    files: BTreeMap<VnodeId, File>,
    coverage: &'a mut Coverage,
}

impl Run<'_> {
    /// Runs `work` on the core, perhaps short of memory, and checks the writes that it ends.
    fn call(&mut self, work: impl FnOnce()) {
        if self.faults == Faults::DeviceAndMemory && self.rng.u8(..3) == 0 {
            let first = self.rng.u64(..16);
            fail_allocations(first..first + self.rng.u64(1..4));
        }
        work();
        fail_allocations(0..0);

        let ended = self.host.ended.take();
        for (data, outcome) in &ended {
            let file = self.files.get_mut(&data.vnode).unwrap();
            assert!(data.range.clone().all(|block| file.in_flight.remove(&block)), "{data:?}");
            if outcome.is_err() {
                assert!(self.faults != Faults::Outages, "{data:?} is lost: {outcome:?}");
                self.coverage.lost_pieces += 1;
                continue;
            }
            if inline_tail(data.end_offset()) == Some(data.range.start) {
                let follows =
                    data.given_from == data.range.start || file.salts.contains(&data.salt);
                assert!(follows, "{data:?} is stored without the block before it");
                self.coverage.tails += 1;
            }
            file.salts.insert(data.salt);
            file.stored_size = file.stored_size.max(data.end_offset());
            file.stored.extend(data.range.clone().map(|block| (block, data.clone())));
        }
        for (Data { vnode, range, .. }, _) in ended {
            self.files[&vnode].assert_blocks(&self.rig, vnode, range);
        }
    }

    /// Grows a file perhaps, and gives a writer some of its blocks.
    fn pass(&mut self) {
        let rng = &mut self.rng;
        if self.files.len() < 4 || rng.u8(..6) == 0 {
            let name = self.files.len().to_string();
            self.files.insert(self.rig.create(&name).unwrap(), File { name, ..File::default() });
        }
        let index = rng.usize(..self.files.len());
        let (&vnode, file) = self.files.iter_mut().nth(index).unwrap();
        let most_blocks = [2, 24, 2, 600][index % 4];
        let (mut next, mut pieces) = (0, Vec::new());
        for _ in 0..rng.usize(1..8) {
            if file.host_size == 0 || rng.u8(..4) == 0 {
                file.host_size = file.host_size.max(rng.u64(1..=most_blocks * BLOCK_BYTES));
            }
            let first = next + if rng.bool() { 0 } else { rng.u64(..=most_blocks / 6) };
            let longest = if rng.u8(..3) == 0 { most_blocks } else { 3 };
            let end = file.host_size.div_ceil(BLOCK_BYTES).min(first + rng.u64(1..=longest));
            let end = (first..end).find(|block| file.in_flight.contains(block)).unwrap_or(end);
            if first < end {
                file.in_flight.extend(first..end);
                let (range, file_size, salt) = (first..end, file.host_size, rng.u64(..1 << 60));
                pieces.push(Piece {
                    host: self.host.clone(),
                    data: Data { vnode, range, file_size, salt, given_from: first },
                    tells_writer: self.faults != Faults::Outages && rng.bool(),
                    outcome: Err(Error::NoMemory),
                });
                next = end;
            }
        }
        let mut writer = Writer::new((index % 8 == 3).then_some(vnode), rng.u8(..3) == 0);
        for piece in pieces {
            self.call(|| writer.write(piece));
            if self.rng.u8(..4) == 0 {
                self.work();
            }
        }
        self.call(|| writer.finish());
    }

    /// Does any one piece of the host's work, if there is some.
    fn work(&mut self) {
        let Some(index) = self.rng.choice(0..self.host.queue.borrow().len()) else { return };
        self.coverage.overtaken += u64::from(index > 0);
        let work = self.host.queue.borrow_mut().remove(index);
        let (place, pieces, request) = match work {
            Work::Submit(batch) => return self.call(|| batch.submit()),
            Work::Complete(place, pieces, request) => (place, pieces, request),
        };
        let mut bytes = pieces.iter().map(|it| it.data.bytes()).collect::<Vec<_>>().concat();
        let written = match self.rng.u8(..16) {
            0 if self.faults != Faults::Outages => Err(Fault::Media),
            1 if self.faults != Faults::Outages => Err(Fault::Full),
            0..3 => Err(Fault::Away),
            _ => Ok(()),
        };
        if written.is_err() {
            self.coverage.failed_requests += 1;
            bytes.truncate(self.rng.usize(..=bytes.len() / BLOCK_SIZE) * BLOCK_SIZE);
        }
        self.rig.disk.write_at(place.0 * BLOCK_BYTES, &bytes).unwrap();
        self.call(|| request.complete(pieces, written, ()));
    }

    /// Requires that a commit saves all the writes that have ended, and nothing of the others.
    fn assert_survives_crash(&self) {
        self.rig.aggregate.checkpoints.commit().unwrap();
        let recovered = self.rig.crash();
        for (&vnode, file) in &self.files {
            file.assert_blocks(&recovered, vnode, 0..file.stored_size.div_ceil(BLOCK_BYTES));
        }
    }
}

#[test]
fn files_hold_the_writes_that_ended_well_in_whatever_order_requests_complete() {
    let mut coverage = Coverage::default();
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let (rig, mut rng) = (Rig::new(512), Rng::with_seed(seed));
        let (open, (queue, ended)) = (rig.open.clone(), Default::default());
        let host = Rc::new(Host { open, rng: RefCell::new(rng.fork()), queue, ended });
        let faults = [Faults::Outages, Faults::Device, Faults::DeviceAndMemory][seed as usize % 3];
        let mut run =
            Run { rig, host, rng, faults, files: BTreeMap::new(), coverage: &mut coverage };
        for step in 0..STEPS {
            match run.rng.u8(..20) {
                _ if step == STEPS / 2 => run.assert_survives_crash(),
                0 => run.rig.aggregate.checkpoints.commit().unwrap(),
                1 => run.rig.aggregate.checkpoints.checkpoint().unwrap(),
                2..10 => run.pass(),
                _ => run.work(),
            }
        }
        while !run.host.queue.borrow().is_empty() {
            run.work();
        }
        assert!(run.files.values().all(|file| file.in_flight.is_empty()), "a write never ends");
        assert_eq!(run.rig.aggregate.space.writes_in_flight(), 0);
        run.assert_survives_crash();
    }
    let Coverage { overtaken, failed_requests, lost_pieces, tails } = coverage;
    assert!(overtaken.min(failed_requests).min(lost_pieces).min(tails) > SEEDS, "{coverage:?}");
}
