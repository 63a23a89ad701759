//! Verifying all that is stored, in small steps, while the aggregate is in use.
//!
//! A scrub reads from the device, past every cache. It goes through the superblock, the map, the
//! registry and each fileset, a leaf or an extent at a time, and holds no lock between steps.

use super::{Aggregate, Mapping, OpenFileset};
use crate::core::format::{Content, BLOCK_SIZE, COUNTER_MAX};
use crate::core::format::{
    Extent, FilesetId, Item, Key, NodePointer, Place, Reader, Sink, VnodeId,
};
use crate::core::log::Copies;
use crate::core::sys::{self, Buffer, Shared};
use crate::core::tree::Node;
use crate::core::{Error, Result};
use core::ops::Range;

/// A call returns after about this many blocks, or leaves and extents, to report progress.
const STEP_BLOCKS: u64 = 8192;
const STEP_PIECES: usize = 1024;

/// What a scrub came upon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// The scrub is over.
    Finished,
    /// A copy of the superblock or of a catalog node was bad, and has been written again.
    Healed(Place),
    /// The same, in an aggregate that is not being written.
    BadCopy(Place),
    /// Both copies of a catalog node are bad.
    BadCatalog(Place),
    /// A node of a fileset is bad, which held items of these vnodes.
    BadNode(FilesetId, Range<VnodeId>),
    /// These blocks of a file are bad.
    BadData(FilesetId, VnodeId, Range<u64>),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Superblock,
    Map,
    Registry,
    /// At the start of a leaf of a fileset.
    Nodes,
    /// Within a leaf, at an extent.
    Data,
    Finished,
}

/// How far a scrub has come. The default is its start.
#[derive(Clone, Default)]
pub struct Scrub {
    stage: Stage,
    /// The scrub is at the first fileset from this id on.
    fileset: u64,
    /// It only rises. An extent is keyed by its end, so the key cannot name a block within one.
    key: Key,
    /// The next block of the extent under the key, or 0.
    block: u64,
    /// The blocks that were found right so far. It is not part of the encoded form.
    pub verified_blocks: u64,
}

impl Scrub {
    /// The length of the encoded form, in which zeros are the start.
    pub const SIZE: usize = 288;

    /// For a caller outside the kernel to keep between steps.
    pub fn encode(&self, bytes: &mut [u8; Self::SIZE]) {
        bytes.fill(0);
        let mut sink = &mut bytes[..];
        sink.u8(self.stage as u8);
        sink.u64(self.fileset);
        sink.u64(self.block);
        sink.string(&self.key);
    }

    /// Any bytes that decode are a safe place to go on from.
    pub fn decode(bytes: &[u8; Self::SIZE]) -> Result<Self> {
        use Stage::{Data, Finished, Map, Nodes, Registry, Superblock};
        let reader = &mut Reader::new(bytes);
        let mut fields = || {
            let stages = [Superblock, Map, Registry, Nodes, Data, Finished];
            let stage = *stages.get(usize::from(reader.u8().ok()?))?;
            let (fileset, block) = (reader.u64().ok()?, reader.u64().ok()?);
            let key = Key::copy_of(reader.string().ok()?)?;
            Some(Self { stage, fileset, key, block, verified_blocks: 0 })
        };
        fields().ok_or(Error::Invalid("not the cursor of a scrub"))
    }

    /// Goes on until it finds something, or has done a step's worth.
    pub fn step(&mut self, aggregate: &Shared<Aggregate>) -> Result<Option<Finding>> {
        let enough = self.verified_blocks + STEP_BLOCKS;
        for _ in 0..STEP_PIECES {
            let finding = match self.stage {
                Stage::Superblock | Stage::Map | Stage::Registry => self.check_copies(aggregate)?,
                Stage::Nodes | Stage::Data => self.check_fileset(aggregate)?,
                Stage::Finished => Some(Finding::Finished),
            };
            if finding.is_some() || self.verified_blocks >= enough {
                return Ok(finding);
            }
            sys::relax();
        }
        Ok(None)
    }

    fn check_copies(&mut self, aggregate: &Aggregate) -> Result<Option<Finding>> {
        let (log, key) = (&aggregate.log, &mut self.key);
        let (copies, next) = match self.stage {
            Stage::Superblock => (log.check_superblock(&aggregate.upkeep.lock())?, Stage::Map),
            Stage::Map => (log.check_catalog(None, key)?, Stage::Registry),
            _ => (log.check_catalog(Some(&aggregate.registry.lock().tree), key)?, Stage::Nodes),
        };
        if self.stage == Stage::Superblock || self.key.is_empty() {
            self.stage = next;
        }
        self.verified_blocks += copies.verified_blocks;
        let Copies { bad: Some(place), lost, .. } = copies else { return Ok(None) };
        if lost {
            return Ok(Some(Finding::BadCatalog(place)));
        }
        Ok(Some(match aggregate.checkpoint_unless_frozen() {
            Ok(()) => Finding::Healed(place),
            Err(Error::ReadOnly | Error::Halted) => Finding::BadCopy(place),
            Err(error) => return Err(error),
        }))
    }

    fn check_fileset(&mut self, aggregate: &Shared<Aggregate>) -> Result<Option<Finding>> {
        let mut id = None;
        aggregate.filesets_from(FilesetId(self.fileset), |record| {
            id = Some(record.id);
            Ok(false)
        })?;
        let Some(id) = id else {
            self.stage = Stage::Finished;
            return Ok(None);
        };
        if id.0 != self.fileset {
            (self.stage, self.fileset, self.key) = (Stage::Nodes, id.0, Key::new());
        }
        let fileset = OpenFileset::open_id(aggregate, id)?;

        let mut limit = Key::new();
        let finding = match self.next_extent(&fileset, &mut limit) {
            Ok(Some((vnode, blocks))) => {
                let end = blocks.end;
                let (next, bad) = self.check_blocks(&fileset, vnode, blocks)?;
                let (last, block) = if next < end { (end - 1, next) } else { (end, 0) };
                let key = Item::Data(last).key(vnode);
                if limit.is_empty() || key[..] < limit[..] {
                    (self.stage, self.key, self.block) = (Stage::Data, key, block);
                    return Ok(bad);
                }
                bad
            }
            Ok(None) => None,
            Err(error) if error.is_damage() || matches!(error, Error::ReadFailed(_)) => {
                let last = if limit.is_empty() { COUNTER_MAX } else { vnode_at(&limit) };
                Some(Finding::BadNode(id, VnodeId(vnode_at(&self.key))..VnodeId(last + 1)))
            }
            Err(error) => return Err(error),
        };
        (self.stage, self.key) = (Stage::Nodes, limit);
        if limit.is_empty() {
            match id.0.checked_add(1) {
                Some(next) => self.fileset = next,
                None => self.stage = Stage::Finished,
            }
        }
        Ok(finding)
    }

    /// The next stored blocks in the leaf at the key. On entering the leaf, it checks the nodes.
    fn next_extent(
        &mut self,
        fileset: &OpenFileset,
        limit: &mut Key,
    ) -> Result<Option<(VnodeId, Range<u64>)>> {
        let log = &*fileset.aggregate.log;
        let Self { stage, key, block, verified_blocks, .. } = self;
        let mut check = |pointer: &NodePointer| {
            if *stage == Stage::Nodes {
                log.read_node(pointer)?;
                *verified_blocks += u64::from(pointer.blocks);
            }
            Ok(())
        };
        let first_stored = |leaf: &Node| {
            for index in leaf.find(key).unwrap_or_else(|after| after)..leaf.len() {
                let (vnode, Item::Data(last)) = Item::decode(leaf.key(index))? else { continue };
                let extent = Extent::decode(last, leaf.value(index))?;
                let resumes = *stage == Stage::Data && leaf.key(index) == &key[..];
                let first = if resumes { extent.first.max(last.min(*block)) } else { extent.first };
                if matches!(extent.content, Content::Blocks { .. }) {
                    return Ok(Some((vnode, first..extent.end())));
                }
            }
            Ok(None)
        };
        fileset
            .view(|view| view.tree.inspect(log, key, limit, &mut check, first_stored))
            .map(Option::flatten)
    }

    /// Checks a first part of `blocks`, with at most one bad stretch. Returns where it stopped.
    fn check_blocks(
        &mut self,
        fileset: &OpenFileset,
        vnode: VnodeId,
        blocks: Range<u64>,
    ) -> Result<(u64, Option<Finding>)> {
        let bad = |range| Some(Finding::BadData(fileset.id(), vnode, range));
        let stored = match fileset.map(vnode, blocks.start, blocks.end - blocks.start) {
            Ok(Mapping::Stored(stored)) => stored,
            // The file has changed meanwhile, or the block is still in memory.
            Ok(_) | Err(Error::Stale) => return Ok((blocks.start + 1, None)),
            Err(Error::NoMemory) => return Err(Error::NoMemory),
            Err(_) => return Ok((blocks.end, bad(blocks))),
        };
        let (log, count) = (&fileset.aggregate.log, stored.blocks() as usize);
        let mut buffer = Buffer::zeroed(count)?;
        let at_once = log.read(stored.place(), &mut buffer, 0..count).is_ok();
        let mut check = |index: usize| {
            if !at_once {
                log.read(stored.place().plus(index as u64), &mut buffer, index..index + 1)?;
            }
            stored.verify(index, &mut buffer[index * BLOCK_SIZE..][..BLOCK_SIZE])
        };
        let failure = (0..count).find_map(|index| Some((index, check(index).err()?)));
        let Some((good, error)) = failure else {
            self.verified_blocks += count as u64;
            return Ok((blocks.start + count as u64, None));
        };
        self.verified_blocks += good as u64;
        let end = (good + 1..count).find(|&index| check(index).is_ok()).unwrap_or(count);
        let (first, end) = (blocks.start + good as u64, blocks.start + end as u64);
        fileset.report_damage(vnode, first, error);
        Ok((end, bad(first..end)))
    }
}

/// The lowest vnode whose keys can lie at or after `key`, which may be only the start of a key.
fn vnode_at(key: &[u8]) -> u64 {
    let length = key.first().map_or(0, |&length| usize::from(length).min(8));
    let bytes = (1..=length).map(|index| key.get(index).copied().unwrap_or(0));
    bytes.fold(0, |vnode, byte| (vnode << 8) | u64::from(byte)).min(COUNTER_MAX)
}
