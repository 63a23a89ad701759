//! Turning the differences between two snapshots into steps. What they share is not read.

use super::output::Output;
use super::{Cursor, Snapshot};
use crate::core::format::{Entry, FileType, Item, Key, Status};
use crate::core::format::{Step, VnodeId, BATCH_MIN, BLOCK_BYTES};
use crate::core::sys::{self, Boxed};
use crate::core::tree::diff;
use crate::core::{Error, Result};

/// How many leaves, or shared subtrees, one call compares at most.
const STRETCHES_MAX: usize = 1024;

/// Which steps an export makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parts(pub u64);

impl Parts {
    /// [`Step::Unlink`].
    pub const UNLINKS: Self = Self(1);
    /// [`Step::Vnode`] and [`Step::Delete`].
    pub const VNODES: Self = Self(2);
    /// [`Step::Xattr`] and [`Step::RemoveXattr`].
    pub const XATTRS: Self = Self(4);
    /// [`Step::Data`], [`Step::Inline`], [`Step::Unwritten`] and [`Step::Hole`].
    pub const DATA: Self = Self(8);
    /// [`Step::Extent`] in place of the data, [`Step::Unwritten`] and [`Step::Hole`].
    pub const EXTENTS: Self = Self(0x10);
    /// [`Step::Entry`].
    pub const ENTRIES: Self = Self(0x20);
    /// Vnodes with no links too, which are otherwise taken to be gone.
    pub const UNNAMED: Self = Self(0x40);
    const ALL: Self = Self(0x7f);

    /// The exports that, imported in this order and followed by [`Step::End`], turn the base into
    /// the snapshot. No order of renames can break it, since all unlinks precede all entries.
    pub const PASSES: [Self; 3] =
        [Self::UNLINKS, Self(Self::VNODES.0 | Self::XATTRS.0 | Self::DATA.0), Self::ENTRIES];

    pub(super) fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }
}

/// What to export: how `snapshot` differs from `base`, or all of it.
#[derive(Clone, Copy)]
pub struct Export<'a> {
    /// The content that the steps lead to.
    pub snapshot: &'a Snapshot,
    /// Where the steps start from. It must be of the same aggregate.
    pub base: Option<&'a Snapshot>,
    /// The kinds of step to make.
    pub parts: Parts,
    /// The vnodes from this one on are left out.
    pub end: VnodeId,
}

impl Export<'_> {
    /// Puts the next steps in `batch`, in the order of their vnodes. Returns how many bytes they
    /// take, which may be none, and whether they are the last. A failure leaves `cursor` as it was.
    pub fn next_batch(&self, cursor: &mut Cursor, batch: &mut [u8]) -> Result<(usize, bool)> {
        if self.parts.0 & !Parts::ALL.0 != 0 || batch.len() < BATCH_MIN {
            return Err(Error::Invalid("unknown parts were asked for, or the buffer is too small"));
        }
        self.next_within(cursor, batch, STRETCHES_MAX)
    }

    /// Like [`Self::next_batch`], but it compares only so many `stretches`, and takes a `batch` of
    /// any size. It does not get past a step that is larger.
    pub fn next_within(
        &self,
        cursor: &mut Cursor,
        batch: &mut [u8],
        stretches: usize,
    ) -> Result<(usize, bool)> {
        let mut key = Boxed::new(cursor.key)?;
        let mut walk = Boxed::new(Walk {
            export: *self,
            output: Output::new(&self.snapshot.fileset, batch),
            block: cursor.block,
            whole: cursor.whole,
            vnode: VnodeId::FILESET,
            statuses: [None; 2],
            last_xattr: Key::new(),
            stop: None,
        })?;
        let outcome = walk
            .run(&mut key, stretches)
            .and_then(|finished| Ok((walk.output.finish()?, finished)));
        self.base.map_or(Ok(()), Snapshot::check_unchanged)?;
        let outcome = self.snapshot.check_unchanged().and(outcome)?;
        (cursor.key, cursor.block, cursor.whole) = (*key, walk.block, walk.whole);
        Ok(outcome)
    }
}

/// Why an item was not passed.
#[derive(Clone, Copy)]
enum Stop {
    Full,
    Finished,
    EnterWhole,
    LeaveWhole,
}

/// One call's way through the differences.
pub(super) struct Walk<'a> {
    pub export: Export<'a>,
    pub output: Output<'a>,
    pub block: u64,
    pub whole: VnodeId,
    /// The vnode whose statuses, in the base and in the snapshot, are in `statuses`.
    pub vnode: VnodeId,
    pub statuses: [Option<Status>; 2],
    /// The first key of the attribute that was exported last. An attribute can have many keys.
    last_xattr: Key,
    stop: Option<Stop>,
}

impl Walk<'_> {
    fn run(&mut self, key: &mut Key, stretches: usize) -> Result<bool> {
        let Export { snapshot, base, .. } = self.export;
        for _ in 0..stretches {
            let is_whole = self.whole != VnodeId::FILESET;
            let roots = [base.filter(|_| !is_whole).and_then(|base| base.root), snapshot.root];
            let space = &snapshot.fileset.aggregate.space.blocking();
            let ended = diff(roots, space, key, &mut |key, old, new| {
                let (vnode, item) = Item::decode(key)?;
                self.stop = self.visit(vnode, item, [old, new])?;
                self.block = if self.stop.is_some() { self.block } else { 0 };
                Ok(self.stop.is_none())
            })?;
            match (self.stop.take(), ended) {
                (Some(Stop::Full), _) => break,
                (Some(Stop::EnterWhole), _) => *key = Item::Target.key(self.whole),
                (Some(Stop::LeaveWhole), _) | (None, true) if is_whole => {
                    *key = Item::Target.key(core::mem::replace(&mut self.whole, VnodeId::FILESET));
                }
                (Some(_), _) | (None, true) => return Ok(true),
                (None, false) => sys::relax(),
            }
        }
        Ok(false)
    }

    fn visit(
        &mut self,
        vnode: VnodeId,
        item: Item<'_>,
        values: [Option<&[u8]>; 2],
    ) -> Result<Option<Stop>> {
        let (parts, is_whole) = (self.export.parts, self.whole != VnodeId::FILESET);
        if is_whole && vnode != self.whole {
            return Ok(Some(Stop::LeaveWhole));
        }
        if vnode >= self.export.end {
            return Ok(Some(Stop::Finished));
        }
        let has_content = parts.has(Parts(Parts::XATTRS.0 | Parts::DATA.0 | Parts::EXTENTS.0));
        let fitted = match item {
            Item::Offset(offset) if !is_whole => self.entry(vnode, offset, values)?,
            _ if !has_content && !parts.has(Parts::VNODES) => true,
            Item::Status => {
                let fitted = self.load(vnode, Some(values)).and_then(|()| self.status())?;
                if fitted && has_content && self.needs_whole() {
                    self.whole = vnode;
                    return Ok(Some(Stop::EnterWhole));
                }
                fitted
            }
            Item::Target => {
                self.load(vnode, None)?;
                self.statuses[0] != self.statuses[1] || self.status()?
            }
            Item::Acl(kind) if parts.has(Parts::XATTRS) => {
                self.xattr(vnode, kind.xattr().to_bytes())?
            }
            Item::Xattr(name, _) if parts.has(Parts::XATTRS) => self.xattr(vnode, name)?,
            Item::Data(last) if parts.has(Parts(Parts::DATA.0 | Parts::EXTENTS.0)) => {
                self.load(vnode, None)?;
                (self.needs_whole() && !is_whole) || self.data(last, values)?
            }
            _ => true,
        };
        Ok((!fitted).then_some(Stop::Full))
    }

    /// Learns the statuses of `vnode`, from their `values` or else from the trees.
    #[inline(never)]
    fn load(&mut self, vnode: VnodeId, values: Option<[Option<&[u8]>; 2]>) -> Result<()> {
        if vnode == self.vnode {
            return Ok(());
        }
        for (side, snapshot) in [self.export.base, Some(self.export.snapshot)].iter().enumerate() {
            self.statuses[side] = match values {
                Some(values) => values[side].map(Status::decode).transpose()?,
                None => match snapshot.map(|snapshot| snapshot.fileset.status(vnode)) {
                    Some(Err(Error::Stale)) => None,
                    found => found.transpose()?,
                },
            };
        }
        self.vnode = vnode;
        Ok(())
    }

    pub fn present(&self, side: usize) -> Option<&Status> {
        let counts = |status: &&Status| status.links > 0 || self.export.parts.has(Parts::UNNAMED);
        self.statuses[side].as_ref().filter(counts)
    }

    /// Whether the copy may have an older vnode of this number, which must be deleted first.
    fn is_reborn(&self) -> bool {
        self.present(1).is_some_and(|new| match self.present(0) {
            Some(old) => old.file_type != new.file_type,
            // It may exist without a name: in the base, or in what the base was restored from.
            None => self.export.base.is_some_and(|base| self.vnode < base.next_vnode),
        })
    }

    /// Whether a copy of the base may lack items that both trees have alike: those of a vnode that
    /// had no name, or that lay past the end of a file.
    fn needs_whole(&self) -> bool {
        let [old, new] = &self.statuses;
        let was_trimming = old.as_ref().is_some_and(|old| old.trimming) && old != new;
        // The truncation takes all space past the new end from the copy.
        let is_cut =
            matches!((old, new), (Some(old), Some(new)) if new.overhangs && new.size < old.size);
        self.is_reborn() || ((was_trimming || is_cut) && self.present(1).is_some())
    }

    #[inline(never)]
    fn status(&mut self) -> Result<bool> {
        let (vnode, parts) = (self.vnode, self.export.parts);
        let Some(&status) = self.present(1) else {
            let is_gone = self.present(0).is_some() && parts.has(Parts::VNODES);
            return Ok(!is_gone || self.output.put(vnode, &[Step::Delete]));
        };
        let target = match status.file_type {
            FileType::Symlink => self.export.snapshot.fileset.read_link(vnode)?,
            _ => sys::Vec::new(),
        };
        let count = status.size.div_ceil(BLOCK_BYTES);
        let steps =
            [Step::Delete, Step::Vnode { status, target: &target }, Step::Hole { block: 0, count }];
        let is_wiped = self.needs_whole()
            && !self.is_reborn()
            && parts.has(Parts(Parts::DATA.0 | Parts::EXTENTS.0));
        let first = if parts.has(Parts::VNODES) { usize::from(!self.is_reborn()) } else { 2 };
        Ok(self.output.put(vnode, &steps[first..2 + usize::from(is_wiped)]))
    }

    #[inline(never)]
    fn entry(&mut self, dir: VnodeId, offset: u64, values: [Option<&[u8]>; 2]) -> Result<bool> {
        let mut steps = [Step::Delete; 2];
        let mut count = 0;
        for (value, part) in values.into_iter().zip([Parts::UNLINKS, Parts::ENTRIES]) {
            let Some(value) = value.filter(|_| self.export.parts.has(part)) else { continue };
            let (name, Entry { vnode: target, .. }) = Entry::decode_by_offset(offset, value)?;
            steps[count] = match part {
                Parts::UNLINKS => Step::Unlink { offset, target, name },
                _ => Step::Entry { offset, target, name },
            };
            count += 1;
        }
        Ok(self.output.put(dir, &steps[..count]))
    }

    #[inline(never)]
    fn xattr(&mut self, vnode: VnodeId, name: &[u8]) -> Result<bool> {
        self.load(vnode, None)?;
        if self.present(1).is_none() || self.last_xattr == Item::Xattr(name, 0).key(vnode) {
            return Ok(true);
        }
        let fitted = match self.export.snapshot.fileset.stored_xattr(vnode, name) {
            Err(Error::NoAttribute) => self.output.put(vnode, &[Step::RemoveXattr { name }]),
            value => self.output.put(vnode, &[Step::Xattr { name, value: &value? }]),
        };
        self.last_xattr = Item::Xattr(name, 0).key(vnode);
        Ok(fitted)
    }
}
