//! Reading a fileset by vnode, comparing two, and building one: what dump and restore are made of.

use super::OpenFileset;
use crate::core::format::{FilesetRecord, Item, Key, Role, Status, VnodeId};
use crate::core::format::{BLOCK_SIZE, COUNTER_MAX, FILE_BLOCKS_MAX};
use crate::core::tree::diff;
use crate::core::vnode::Transaction;
use crate::core::{sys, Error, Result};
use core::ops::Range;

/// How many leaves, or shared subtrees, one call compares at most.
const DIFF_STEPS: usize = 1024;

/// An item that two filesets do not have alike. The values are as [`crate::core::format`] has them.
/// Blocks with the same address have the same content, up to `last_bytes`.
pub struct Difference<'a> {
    /// Whose it is.
    pub vnode: VnodeId,
    /// Which it is.
    pub item: Item<'a>,
    /// Its value in the base.
    pub old: Option<&'a [u8]>,
    /// Its value in the fileset.
    pub new: Option<&'a [u8]>,
}

impl OpenFileset {
    /// The first vnode from `from` on, with its status.
    pub fn vnode_from(&self, from: VnodeId) -> Result<Option<(VnodeId, Status)>> {
        let key = Item::Status.key(from.clamp(VnodeId::ROOT, VnodeId(COUNTER_MAX)));
        self.view(|view| {
            view.tree.first(view.source, &key, 0, |key, value| match Item::decode(key)? {
                (vnode, Item::Status) if vnode >= from => Ok((vnode, Status::decode(value)?)),
                _ => Err(Error::Corrupt("a vnode has items but no status")),
            })
        })
    }

    /// The first vnode from `from` on that has no links or is being trimmed.
    pub fn orphan_from(&self, from: VnodeId) -> Result<Option<VnodeId>> {
        self.view(|view| view.orphan_from(from))
    }

    /// The first blocks of a file, from `block` on, that are not a hole. More may follow them.
    pub fn data_from(&self, vnode: VnodeId, block: u64) -> Result<Option<Range<u64>>> {
        self.view(|view| {
            let blocks = block..view.status(vnode)?.size.div_ceil(BLOCK_SIZE as u64);
            let found = view.extent_from(vnode, block, |extent| {
                Ok(extent.within(blocks.clone()).map(|part| part.first..part.end()))
            })?;
            Ok(found.flatten())
        })
    }

    /// Visits the items in which this differs from `base`, or all of them, in the order of their
    /// keys from `cursor` on, which starts empty. Both must be read-only. `visit` holds no lock, and
    /// returns false to leave an item for the next call. Returns whether none is left.
    pub fn diff(
        &self,
        base: Option<&OpenFileset>,
        cursor: &mut Key,
        mut visit: impl FnMut(Difference<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let frozen_root = |record: &FilesetRecord| match record.role {
            Role::ReadWrite => Err(Error::Invalid("only read-only filesets can be compared")),
            _ => Ok(record.root),
        };
        let old = base.map(|base| base.fileset.with_record(frozen_root)).transpose()?.flatten();
        let roots = [old, self.fileset.with_record(frozen_root)?];
        let mut declined = false;
        for _ in 0..DIFF_STEPS {
            let finished = diff(roots, &*self.aggregate.log, cursor, &mut |key, old, new| {
                let (vnode, item) = Item::decode(key)?;
                declined = !visit(Difference { vnode, item, old, new })?;
                Ok(!declined)
            })?;
            if finished || declined {
                return Ok(finished);
            }
            sys::relax();
        }
        Ok(false)
    }

    /// Runs one raw operation, if the fileset is being built and there is space.
    fn build(&self, work: impl Fn(&mut Transaction<'_>) -> Result<bool>) -> Result<()> {
        self.aggregate.with_reserved(2, || {
            self.in_steps(|step| step.check_building().and_then(|()| work(step)))
        })
    }

    /// Makes a vnode with the given number and status, or changes it. See
    /// [`Transaction::put_vnode`]. While a fileset is being built, writing a file's data or setting
    /// its attributes leaves its times and versions as they are.
    pub fn put_vnode(&self, vnode: VnodeId, status: &Status, target: &[u8]) -> Result<()> {
        self.build(|step| step.put_vnode(vnode, status, target).map(|()| true))?;
        self.finish_trimming(vnode)
    }

    /// Removes a vnode that has no name and no entries, so that its number can have another type.
    pub fn delete_vnode(&self, vnode: VnodeId) -> Result<()> {
        self.build(|step| step.give_up(vnode).map(|()| true))?;
        self.reclaim(vnode)
    }

    /// Adds an entry with the given offset.
    pub fn append_entry(
        &self,
        dir: VnodeId,
        name: &[u8],
        vnode: VnodeId,
        offset: u64,
    ) -> Result<()> {
        self.build(|step| step.append_entry(dir, name, vnode, offset).map(|()| true))
    }

    /// Removes an entry, whatever it names. The vnode can get another before the build ends.
    pub fn detach_entry(&self, dir: VnodeId, name: &[u8]) -> Result<()> {
        self.build(|step| step.detach_entry(dir, name).map(|()| true))
    }

    /// Makes blocks of a file a hole.
    pub fn punch(&self, vnode: VnodeId, blocks: Range<u64>) -> Result<()> {
        self.build(|step| step.punch_some(vnode, blocks.start..blocks.end.min(FILE_BLOCKS_MAX)))
    }

    /// Removes the vnodes that have no name, and raises the high-water marks. It fails if a
    /// directory without a name has entries. After it, [`super::Operation::Finish`] can succeed.
    pub fn end_building(&self, next_vnode: VnodeId, version: u64) -> Result<()> {
        self.build(|step| step.raise_marks(next_vnode, version).map(|()| true))?;
        let mut from = VnodeId::FILESET;
        while let Some(vnode) = self.orphan_from(from)? {
            self.finish_trimming(vnode)?;
            if self.status(vnode)?.is_orphan() {
                self.delete_vnode(vnode)?;
            }
            from = VnodeId(vnode.0 + 1);
        }
        Ok(())
    }
}
