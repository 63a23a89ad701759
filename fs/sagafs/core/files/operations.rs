//! The operations on names and attributes.

use super::OpenFileset;
use crate::core::acl::{Cell, ACL_MAX};
use crate::core::fileset::Purpose;
use crate::core::format::{AclKind, Attributes, Change, Entry, Move, MoveList, NewVnode, Rename};
use crate::core::format::{Key, Sink, XattrMode, BLOCK_SIZE};
use crate::core::format::{RenameMode, Role, SecurityLabels, Status, Timestamp, VnodeId};
use crate::core::space::Loader;
use crate::core::sys::{self, Vec};
use crate::core::vnode::{Outcome, Transaction, View};
use crate::core::{Error, Result};

/// How often a list of moves is tried. Each time it has twice the clean segments, if there are any.
const MOVE_ATTEMPTS: usize = 8;

fn uniquifier_for(labels: &SecurityLabels) -> u32 {
    labels.forecast().map_or_else(|| sys::random() as u32, |forecast| forecast.uniquifier)
}

impl OpenFileset {
    /// Runs `work` beside other readers, and again after each node that it lacks.
    pub(crate) fn view<T>(&self, mut work: impl FnMut(View<'_>) -> Result<T>) -> Result<T> {
        self.view_with(|view, _| work(view))
    }

    /// Like [`Self::view`], for work that looks at the map too.
    pub(crate) fn view_with<T>(
        &self,
        mut work: impl FnMut(View<'_>, &Loader<'_>) -> Result<T>,
    ) -> Result<T> {
        self.aggregate.space.loading(|loader| {
            self.fileset
                .read(loader, |view| self.check_unrevoked().and_then(|()| work(view, loader)))
        })
    }

    /// Runs `work`, which changes the fileset, and again after each node that it lacks.
    pub(crate) fn change<T>(&self, work: impl FnMut(&Loader<'_>) -> Result<T>) -> Result<T> {
        self.aggregate.checkpoints.change(&self.fileset, work)
    }

    /// Applies a change whose space is reserved.
    pub(crate) fn apply(&self, change: &Change<'_>) -> Result<Outcome> {
        self.apply_for(Purpose::Reserved, change)
    }

    pub(crate) fn apply_for(&self, purpose: Purpose, change: &Change<'_>) -> Result<Outcome> {
        let journal = Some(&*self.aggregate.journal);
        loop {
            match self.change(|loader| self.fileset.apply(loader, purpose, change, journal))? {
                Outcome::MustTrim(vnode) => self.finish_trimming(vnode)?,
                outcome => return Ok(outcome),
            }
        }
    }

    /// Applies a change that adds about `bytes` of metadata, if there is space.
    pub(crate) fn grow(&self, bytes: usize, change: &Change<'_>) -> Result<Outcome> {
        self.aggregate
            .registry
            .with_reserved((bytes / BLOCK_SIZE) as u64 + 1, || self.apply(change))
    }

    /// Repeats `step`, each time as a transaction of its own, until it says that it is done.
    pub(crate) fn in_steps(
        &self,
        step: impl Fn(&mut Transaction<'_>) -> Result<bool>,
    ) -> Result<()> {
        while !self.change(|loader| self.fileset.transact(loader, &step))? {
            sys::relax();
        }
        Ok(())
    }

    pub(crate) fn finish_trimming(&self, vnode: VnodeId) -> Result<()> {
        self.in_steps(|step| step.finish_trimming(vnode))
    }

    /// Finishes the removals and truncations that a crash cut short. No file may be open. A
    /// read-only fileset keeps its orphans.
    pub fn reclaim_orphans(&self) -> Result<()> {
        if self.fileset.with_record(|record| record.role != Role::ReadWrite) {
            return Ok(());
        }
        let mut from = VnodeId::FILESET;
        while let Some(vnode) = self.view(|view| view.orphan_from(from))? {
            let links = self.view(|view| match view.status(vnode) {
                Err(Error::Stale) => Err(Error::Corrupt("the orphan list names no vnode")),
                status => Ok(status?.links),
            })?;
            match links {
                0 => self.reclaim(vnode)?,
                _ => self.finish_trimming(vnode)?,
            }
            from = VnodeId(vnode.0 + 1);
        }
        Ok(())
    }

    /// A vnode's status, or [`Error::Stale`].
    pub fn status(&self, vnode: VnodeId) -> Result<Status> {
        self.view(|view| view.status(vnode))
    }

    /// The entry called `name` in `dir`.
    pub fn lookup(&self, dir: VnodeId, name: &[u8]) -> Result<Option<Entry>> {
        self.view(|view| view.lookup(dir, name))
    }

    /// Visits the entries of `dir` from `offset` on, while `visit` returns true. New entries get
    /// higher offsets, so a listing that stops at [`Status::next_offset`] always ends.
    pub fn read_dir(
        &self,
        dir: VnodeId,
        mut offset: u64,
        mut visit: impl FnMut(&[u8], Entry) -> bool,
    ) -> Result<()> {
        self.view(|view| {
            view.read_dir(dir, offset, &mut |name, entry| {
                // After a miss it goes on from here.
                offset = entry.offset.saturating_add(1);
                visit(name, entry)
            })
        })
    }

    /// Visits the entries of `dir` in the order of their names, or in reverse, while `visit` returns
    /// true: those from `low` on, and before `high`. Neither need be a name.
    pub fn names(
        &self,
        dir: VnodeId,
        (low, high): (&[u8], Option<&[u8]>),
        reverse: bool,
        mut visit: impl FnMut(&[u8], Entry) -> bool,
    ) -> Result<()> {
        // After a miss it goes on from the last name.
        let mut last = None::<Key>;
        self.view(|view| {
            let mut bound = last;
            let range = match &mut bound {
                None => (low, high),
                Some(before) if reverse => (low, Some(&before[..])),
                Some(after) => {
                    after.u8(0);
                    (&after[..], high)
                }
            };
            view.names(dir, range, reverse, &mut |name, entry| {
                last = Key::copy_of(name);
                visit(name, entry)
            })
        })
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, vnode: VnodeId) -> Result<Vec<u8>> {
        self.view(|view| view.read_link(vnode))
    }

    /// Makes a vnode of any type, called `name` in `dir`.
    pub fn create(
        &self,
        dir: VnodeId,
        name: &[u8],
        new: &NewVnode<'_>,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)> {
        self.create_as(dir, Some(name), new, None, now)
    }

    /// Makes a vnode, named or not. Given the cell of its `creator`, it inherits from the initial
    /// ACLs of `dir`, which also limit its mode.
    pub fn create_as(
        &self,
        dir: VnodeId,
        name: Option<&[u8]>,
        new: &NewVnode<'_>,
        creator: Option<Cell>,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)> {
        self.create_labelled((dir, name), new, creator, &SecurityLabels::default(), now)
    }

    /// Like [`Self::create_as`], and the same change stores the vnode's `labels`.
    pub fn create_labelled(
        &self,
        (dir, name): (VnodeId, Option<&[u8]>),
        new: &NewVnode<'_>,
        creator: Option<Cell>,
        labels: &SecurityLabels,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)> {
        let (cell, uniquifier) = (creator.map(|cell| cell.0), uniquifier_for(labels));
        let (labels, acl_bytes) =
            (labels.bytes(), creator.map_or(0, |_| AclKind::ALL.len() * ACL_MAX));
        let change = Change::Create { dir, name, new: *new, cell, uniquifier, labels, now };
        match self.grow(acl_bytes + labels.len(), &change)? {
            Outcome::Created(vnode, status) => Ok((vnode, status)),
            _ => Err(Error::Stale),
        }
    }

    /// Gives a vnode that is not a directory another name, or its first.
    pub fn link(&self, dir: VnodeId, name: &[u8], vnode: VnodeId, now: Timestamp) -> Result<()> {
        self.grow(0, &Change::Link { dir, name, vnode, now }).map(drop)
    }

    /// Removes a name that is not a directory's. A vnode with no links left stays until
    /// [`Self::reclaim`].
    pub fn unlink(&self, dir: VnodeId, name: &[u8], now: Timestamp) -> Result<()> {
        self.apply_unreserved(&Change::Unlink { dir, name, directory: false, now })
    }

    /// Removes an empty directory's name. Its vnode stays until [`Self::reclaim`].
    pub fn rmdir(&self, dir: VnodeId, name: &[u8], now: Timestamp) -> Result<()> {
        self.apply_unreserved(&Change::Unlink { dir, name, directory: true, now })
    }

    /// Moves a name. A vnode that loses its last link stays until [`Self::reclaim`].
    pub fn rename(
        &self,
        from_dir: VnodeId,
        from_name: &[u8],
        to_dir: VnodeId,
        to_name: &[u8],
        mode: RenameMode,
        now: Timestamp,
    ) -> Result<()> {
        let (from, to) = ((from_dir, from_name), (to_dir, to_name));
        self.rename_labelled(from, to, mode, &SecurityLabels::default(), now)
    }

    /// Like [`Self::rename`], and the same change stores the `labels` of a whiteout that it makes.
    pub fn rename_labelled(
        &self,
        from: (VnodeId, &[u8]),
        to: (VnodeId, &[u8]),
        mode: RenameMode,
        labels: &SecurityLabels,
        now: Timestamp,
    ) -> Result<()> {
        let whiteout = matches!(mode, RenameMode::Whiteout { .. });
        let (uniquifier, labels) =
            if whiteout { (uniquifier_for(labels), labels.bytes()) } else { (0, &[][..]) };
        let change = Change::Rename(Rename { from, to, mode, uniquifier, labels, now });
        let grows = whiteout || (to.1.len() > from.1.len() && mode != RenameMode::Exchange);
        if !grows {
            return self.apply_unreserved(&change);
        }
        match self.grow(labels.len(), &change) {
            // The name that it replaces is there already, so nothing is added.
            Err(Error::NoSpace) if !whiteout && self.lookup(to.0, to.1)?.is_some() => {
                self.apply_unreserved(&change)
            }
            outcome => outcome.map(drop),
        }
    }

    /// Makes all of `moves`, in order, or none. With a `token`, the directory `dir` also gets an
    /// empty attribute of that name; if it has one, that is [`Error::Exists`].
    pub fn move_all(
        &self,
        moves: &MoveList,
        dir: VnodeId,
        token: Option<&[u8]>,
        now: Timestamp,
    ) -> Result<()> {
        let moves = moves.bytes();
        // A miss would start the whole list anew. An error here is met again by the moves.
        let _ = Move::each(moves, |Move { from, to }| {
            [Some(from), to].into_iter().flatten().try_for_each(|name| self.read_ahead_for(name))
        });
        for _ in 0..MOVE_ATTEMPTS {
            // Each new name is stored twice.
            match self.grow(2 * moves.len(), &Change::Moves { moves, dir, token, now }) {
                Err(Error::Congested) => self.aggregate.checkpoints.widen_room()?,
                outcome => return outcome.map(drop),
            }
        }
        Err(Error::NoSpace)
    }

    /// Brings the nodes into the cache that a move of this name, or to it, changes.
    fn read_ahead_for(&self, (dir, name): (VnodeId, &[u8])) -> Result<()> {
        self.view(|view| {
            let entry = view.lookup(dir, name)?;
            entry.map(|entry| view.status(entry.vnode)).transpose()?;
            let next_offset = view.status(dir)?.next_offset;
            view.read_dir(dir, entry.map_or(next_offset, |entry| entry.offset), &mut |_, _| false)
        })
    }

    /// Sets parts of a status. It needs no space, even to truncate in the middle of a block.
    pub fn set_attributes(&self, vnode: VnodeId, attributes: &Attributes) -> Result<()> {
        self.apply_unreserved(&Change::SetAttributes { vnode, attributes: *attributes })?;
        if attributes.size.is_some() && self.status(vnode).is_ok_and(|status| status.trimming) {
            // The truncation has happened. If this fails, the next write or mount finishes it.
            let _ = self.finish_trimming(vnode);
        }
        Ok(())
    }

    /// The value of an extended attribute or an ACL, by its full name.
    pub fn xattr(&self, vnode: VnodeId, name: &[u8]) -> Result<Vec<u8>> {
        let Some(kind) = AclKind::of_xattr(name) else { return self.stored_xattr(vnode, name) };
        let (acl, mut value) = (self.acl(vnode, kind)?.ok_or(Error::NoAttribute)?, Vec::new());
        value.extend_from_slice(acl.bytes()).map(|()| value)
    }

    /// Like [`Self::xattr`], but an object ACL is without the mode.
    pub(crate) fn stored_xattr(&self, vnode: VnodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.view(|view| view.xattr(vnode, name))
    }

    /// Visits the names of a vnode's extended attributes, while `visit` returns true.
    pub fn list_xattrs(&self, vnode: VnodeId, mut visit: impl FnMut(&[u8]) -> bool) -> Result<()> {
        self.view_with(|view, loader| {
            // A list cannot go on after a miss, so a first pass finds those.
            view.list_xattrs(vnode, &mut |_| true)?;
            loader.allow_reads();
            view.list_xattrs(vnode, &mut visit)
        })
    }

    /// Sets an extended attribute, or with no `value` removes it. For an ACL, `mode` is ignored.
    pub fn set_xattr(
        &self,
        vnode: VnodeId,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        now: Timestamp,
    ) -> Result<()> {
        if let Some(kind) = AclKind::of_xattr(name) {
            return self.set_acl_bytes(vnode, kind, value, now);
        }
        let change = Change::SetXattr { vnode, name, value, mode, now };
        match value {
            Some(value) => self.grow(value.len(), &change).map(drop),
            None => self.apply_unreserved(&change),
        }
    }
}
