//! The steps on file data: through the core's own I/O, and as the kernel does it, with requests
//! that stay in flight while other steps are taken.

use super::ranges::Source;
use super::Run;
use crate::compare;
use crate::disk::Block;
use crate::host::new_vnode;
use sagafs_core::format::{Address, Attach, Change, FileType, Place, VnodeId};
use sagafs_core::format::{BLOCK_BYTES, BLOCK_SIZE, INLINE_MAX, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::sys::{crc32c, Fault};
use sagafs_core::{Attributes, Lifetime, Mapping, OpenFileset, Placement, StoredBlocks};
use sagafs_testkit::FilesetExt;

/// Each request in flight can keep a segment from the cleaner, and the smallest disk has few.
const IN_FLIGHT_MAX: usize = 3;

/// A write that has its place.
pub(super) struct PendingWrite {
    fileset: Vec<u8>,
    pub placement: Placement,
    /// The blocks that are released with it.
    pub reserved: u64,
    pub data: Vec<u8>,
    /// Whether the device took it, if it was submitted yet.
    written: Option<Result<(), Fault>>,
}

impl PendingWrite {
    /// The blocks that it has reserved in the fileset called `name`.
    pub(super) fn reserved_in(&self, name: &[u8]) -> u64 {
        self.reserved * u64::from(self.fileset == name)
    }
}

/// A read that has its place, with what the file held then.
pub(super) struct PendingRead(StoredBlocks, Vec<Block>);

/// The model needs no addresses.
fn attachment(vnode: VnodeId, first: u64, size: u64) -> Change<'static> {
    let (address, place) = (Address(0), Place(0));
    Change::Attach(Attach { vnode, first, address, place, size, checksums: &[], digest: None })
}

impl Run {
    /// Some writes are those of an fsync, which the next commit carries if they are short enough.
    pub(super) fn write(&mut self) {
        let is_synced = self.one_in(3);
        // As in the kernel, other changes may come between the write and its commit.
        if self.write_as(is_synced) && is_synced && self.one_in(2) {
            self.commit();
        }
    }

    /// A write is several changes, so a crash or a fault may leave any number of its blocks.
    /// Returns whether all were written.
    pub(super) fn write_as(&mut self, is_synced: bool) -> bool {
        let vnode = self.choose_file();
        let block = self.choose_block(vnode);
        let carried_max = OpenFileset::CARRY_MAX_BLOCKS * BLOCK_SIZE;
        let lengths = match is_synced && self.one_in(10) {
            true => carried_max - BLOCK_SIZE..=carried_max,
            false => 1..=self.choose(&[100, BLOCK_SIZE, 6 * BLOCK_SIZE]),
        };
        let (offset, length) = (self.choose_offset(block), self.rng.usize(lengths));
        let (bytes, end) = (self.choose_bytes(length), offset + length as u64);
        self.say(format_args!("write {vnode:?} {offset}..{end}, synced: {is_synced}"));
        let before = self.model();
        let refusal = before.check_write(vnode, end).err();
        let blocks = end.div_ceil(BLOCK_BYTES) - block;
        let write = |open: &OpenFileset| open.write_as(vnode, offset, &bytes, is_synced);
        let done = self.judge(refusal.as_ref(), Some(blocks), write);

        let (start, last_version) = (self.history.len(), self.open().record().totals.version);
        for version in before.version + 1..=last_version {
            let mut model = (*before).clone();
            model.version = version;
            let size = before.vnodes[&vnode].status.size.max(end);
            for index in block..block + blocks {
                let from = offset.max(index * BLOCK_BYTES);
                let to = end.min((index + 1) * BLOCK_BYTES);
                let part = &bytes[(from - offset) as usize..(to - offset) as usize];
                model.write_in_block(vnode, from, part, size);
                let is_last = version == last_version && done.is_some();
                if is_last == (to == end) {
                    self.advance(model.clone());
                }
            }
        }
        assert!(done.is_none() || last_version > before.version, "a write changed nothing");
        if done.is_none() && last_version > before.version {
            let reached = compare::find_state(&self.mount.filesets, &self.history, start);
            match reached {
                Ok(index) => self.history.push(self.history[index].clone()),
                Err(error) => assert!(self.is_halted(), "after a failed write: {error:?}"),
            }
        }
        done.is_some()
    }

    /// Runs `step` with `blocks` blocks reserved, if they can be.
    fn with_reserved(&mut self, blocks: u64, step: impl FnOnce(&mut Self)) {
        if self.judge(None, Some(blocks), |open| open.reserve(blocks)).is_some() {
            step(self);
            self.open().release(blocks);
        }
    }

    pub(super) fn write_inline(&mut self) {
        let vnode = self.choose_file();
        let (block, any) = (self.choose_block(vnode), self.rng.usize(..INLINE_MAX));
        let length =
            self.choose_weighted(&[(20, any), (2, INLINE_MAX), (1, INLINE_MAX + 1), (1, 0)]);
        self.inline_at(vnode, block, length);
    }

    fn inline_at(&mut self, vnode: VnodeId, block: u64, length: usize) {
        let bytes = &self.choose_bytes(length);
        self.with_reserved(1, |run| {
            let change = Change::Inline { vnode, block, bytes };
            run.change(change, &[], |open| open.write_inline(vnode, block, bytes));
        });
    }

    pub(super) fn store_whole(&mut self) {
        let (vnode, model) = (self.choose_stored_file(), self.model());
        let Some(file) = model.vnodes.get(&vnode) else { return };
        let Some((&block, stored)) = self.rng.choice(&file.blocks) else { return };
        self.say(format_args!("store {block} of {vnode:?} whole"));
        let rewritten =
            stored.inline.map(|_| model.after(&attachment(vnode, block, 0), &stored.block.bytes()));
        let states = rewritten.into_iter().collect();
        self.follow_call(states, stored.inline.map(|_| 1), |open| open.store_whole(vnode, block));
    }

    /// Where `blocks` blocks go, and the size that they give the file. It may have shrunk since
    /// they were placed.
    fn choose_destination(&mut self, blocks: u64) -> (VnodeId, u64, u64) {
        let vnode = self.choose_file();
        let first = self.choose_block(vnode);
        let (end, short) = ((first + blocks) * BLOCK_BYTES, self.rng.u64(..BLOCK_BYTES));
        (vnode, first, self.choose_weighted(&[(4, end), (4, end - short), (1, 0)]))
    }

    pub(super) fn carry(&mut self) {
        let blocks = self.choose(&[1, 1, 1, 2, 3, OpenFileset::CARRY_MAX_BLOCKS]);
        let destination = self.choose_destination(blocks as u64);
        self.carry_to(blocks, destination);
    }

    /// Returns whether the blocks were carried.
    pub(super) fn carry_to(
        &mut self,
        blocks: usize,
        (vnode, first, size): (VnodeId, u64, u64),
    ) -> bool {
        let states = self.history.len();
        let data = self.choose_bytes(blocks * BLOCK_SIZE);
        self.with_reserved(blocks as u64, |run| {
            run.say(format_args!("carry {blocks} to {vnode:?} at {first}, size {size}"));
            let expected = run.model().after(&attachment(vnode, first, size), &data);
            match (run.attempt(3, |open| open.carry(vnode, first, &data, size)), expected) {
                (None | Some(Ok(false)), _) => {}
                (Some(Ok(true)), Ok(model)) => run.advance(model),
                (Some(Err(error)), Err(refusal)) if refusal.allows(error) => {}
                (found, expected) => panic!("carrying gives {found:?}, not {:?}", expected.err()),
            }
        });
        self.history.len() > states
    }

    /// Reserves and places up to `blocks` blocks. What is reserved must find a place.
    fn place(&mut self, blocks: u64) -> Option<PendingWrite> {
        self.say(format_args!("place {blocks}"));
        self.judge(None, Some(blocks), |open| open.reserve(blocks))?;
        self.assert_within_quota(blocks * BLOCK_BYTES);
        let write = self.place_reserved(blocks);
        if write.is_none() {
            self.open().release(blocks);
        }
        write.map(|write| PendingWrite { reserved: blocks, ..write })
    }

    /// Places up to `blocks` blocks, whose reservation stays the caller's.
    pub(super) fn place_reserved(&mut self, blocks: u64) -> Option<PendingWrite> {
        let stream = Lifetime::Stream(VnodeId(self.rng.u64(..6)));
        let lifetime = self.choose(&[Lifetime::Short, Lifetime::Short, Lifetime::Long, stream]);
        let placement = self.attempt(3, |open| open.begin_write_for(lifetime, blocks));
        let placement = placement?.expect("what is reserved has a place");
        assert!((1..=blocks).contains(&placement.blocks()));
        let (fileset, data) = (self.model().name.clone(), Vec::new());
        Some(PendingWrite { fileset, placement, reserved: 0, data, written: None })
    }

    fn submit(&mut self, write: &mut PendingWrite) -> Result<(), Fault> {
        *write.written.get_or_insert_with(|| {
            self.arm(1);
            let result = self.disk.write_at(write.placement.place().0 * BLOCK_BYTES, &write.data);
            self.disarm();
            result.map_err(Fault::from)
        })
    }

    pub(super) fn complete(
        &mut self,
        mut write: PendingWrite,
        (vnode, first, size): (VnodeId, u64, u64),
    ) {
        if let Err(fault) = self.submit(&mut write) {
            self.open().fail_write(write.placement, fault);
        } else {
            let checksums: Vec<u32> = write.data.chunks(BLOCK_SIZE).map(crc32c).collect();
            self.say(format_args!("finish {} at {:?}", checksums.len(), write.placement.place()));
            self.change(attachment(vnode, first, size), &write.data, |open| {
                open.finish_write(write.placement, vnode, first, &checksums, size)
            });
        }
        self.open().release(write.reserved);
    }

    /// Many placements are long and barely used, which makes work for the cleaner cheaply.
    pub(super) fn begin_write(&mut self) {
        if self.mount.writes.len() == IN_FLIGHT_MAX {
            self.end_write();
        }
        let blocks = self.choose(&[1, 2, 5, 60, 200, SEGMENT_BLOCKS, SEGMENT_BLOCKS]);
        let Some(mut write) = self.place(blocks) else { return };
        let used = self.rng.usize(1..=write.placement.blocks().min(5) as usize);
        write.data = self.choose_bytes(used * BLOCK_SIZE);
        if self.rng.bool() {
            let _ = self.submit(&mut write);
        }
        self.mount.writes.push(write);
    }

    pub(super) fn end_write(&mut self) {
        let Some(index) = self.rng.choice(0..self.mount.writes.len()) else { return };
        let write = self.mount.writes.swap_remove(index);
        let set = self.present().iter().position(|fileset| fileset.name == write.fileset);
        self.set = set.expect("it has kept its name");
        if self.one_in(12) {
            return self.open().release(write.reserved);
        }
        let destination = self.choose_destination((write.data.len() / BLOCK_SIZE) as u64);
        self.complete(write, destination);
    }

    /// Writes long extents until the disk refuses, into a new file and over old ones.
    pub(super) fn fill(&mut self) {
        if !self.plan.fills {
            return;
        }
        let name = self.choose_name();
        let fresh = self.create_as(VnodeId::ROOT, Some(&name), new_vnode(FileType::Regular));
        let (file, mut end) = (fresh.unwrap_or_else(|| self.choose_file()), 0);
        if self.one_in(3) {
            end = self
                .rng
                .u64(..=self.mount.aggregate.space.capacity().free_blocks.min(3000) * 9 / 8);
            self.preallocate_at(file, 0..end);
        }
        for _ in 0..40 {
            let longest = self.choose(&[16, SEGMENT_BLOCKS, SEGMENT_BLOCKS]);
            let wanted = self.rng.u64(1..=longest);
            let Some(mut write) = self.place(wanted) else { continue };
            let blocks = write.placement.blocks();
            for _ in 0..blocks {
                write.data.extend_from_slice(&[self.rng.u8(1..); BLOCK_SIZE]);
            }
            let first = if self.one_in(3) { self.rng.u64(..=end) } else { end };
            end = end.max(first + blocks);
            self.complete(write, (file, first, end * BLOCK_BYTES));
            let report = self.mount.aggregate.space.report().expect("the report");
            let held = report.live_blocks + self.mount.aggregate.space.unwritten_blocks();
            assert!(held <= report.space.total_blocks + SEGMENT_BLOCKS, "too full: {report:?}");
        }
        (0..self.rng.u8(..20)).for_each(|_| self.rewrite_in(file));
    }

    pub(super) fn fragment(&mut self) {
        let vnode = self.choose_file();
        self.scatter(vnode);
        if self.one_in(4) {
            let (open, model, target) = (self.open(), self.model(), self.choose_file());
            self.reflink_at((target, 0), &Source { open, model, vnode }, 0..160);
        }
        if self.one_in(4) {
            self.preallocate_at(vnode, 0..160);
        }
        let (size, end) = (Some(self.rng.u64(..8 * BLOCK_BYTES)), self.rng.u64(120..1200));
        match self.rng.u8(..6) {
            0 => {}
            first @ 1..3 => self.punch_at(vnode, first.into()..end),
            _ => self.set_attributes_to(vnode, Attributes { size, ..Attributes::default() }),
        }
    }

    /// Gives a file more extents than one step of a truncation or a reclaim removes.
    pub(super) fn scatter(&mut self, vnode: VnodeId) {
        let extents = self.rng.u64(70..if self.plan.crash_odds > 0.1 { 140 } else { 500 });
        let unwritten = self.choose(&[0, 0, 0, 2, 10]);
        for index in 0..extents {
            if self.rng.u8(..10) < unwritten {
                self.preallocate_at(vnode, 2 * index..2 * index + 1);
            } else if self.plan.crash_odds > 0.1 && !self.one_in(10) {
                self.inline_at(vnode, 2 * index, 9);
            } else if let Some(mut write) = self.place(1) {
                write.data = self.choose_bytes(BLOCK_SIZE);
                self.complete(write, (vnode, 2 * index, (2 * index + 1) * BLOCK_BYTES));
            }
        }
    }

    pub(super) fn begin_read(&mut self) {
        if self.mount.reads.lock().unwrap().len() == IN_FLIGHT_MAX {
            self.end_read();
        }
        let (vnode, model) = (self.choose_stored_file(), self.model());
        let Some(file) = model.vnodes.get(&vnode) else { return };
        let Some(&first) = self.rng.choice(file.blocks.keys()) else { return };
        match self.judge(None, None, |open| open.map(vnode, first, 8)) {
            Some(Mapping::Stored(stored)) => {
                let expected = (first..first + stored.blocks()).map(|at| file.block(at).clone());
                self.mount.reads.lock().unwrap().push(PendingRead(stored, expected.collect()));
            }
            Some(Mapping::Bytes(bytes)) => assert!(file.block(first).bytes().starts_with(&bytes)),
            Some(Mapping::Hole { .. }) => panic!("block {first} of {vnode:?} is a hole"),
            None => {}
        }
    }

    /// Whatever has happened to the file and its segment since, the blocks are still there.
    pub(super) fn end_read(&mut self) {
        let mut reads = self.mount.reads.lock().unwrap();
        let Some(index) = self.rng.choice(0..reads.len()) else { return };
        let PendingRead(stored, expected) = reads.swap_remove(index);
        drop(reads);
        let mut bytes = vec![0; expected.len() * BLOCK_SIZE];
        self.disk.read_at(stored.place().0 * BLOCK_BYTES, &mut bytes).expect("no fault is armed");
        for (index, block) in bytes.chunks_mut(BLOCK_SIZE).enumerate() {
            let intact = stored.verify(index, block).is_ok() && *block == *expected[index].bytes();
            assert!(intact || self.is_halted(), "{:?} changed under a read", stored.place());
        }
    }
}
