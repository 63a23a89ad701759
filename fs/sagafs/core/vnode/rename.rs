//! Moving names.

use super::names::check_time;
use super::Transaction;
use crate::core::format::{verify, DeviceNumber, Entry, FileType, NewVnode, Rename, RenameMode};
use crate::core::format::{Move, Status, Timestamp, VnodeId, XattrMode};
use crate::core::{require, sys, Error, Result};

impl Transaction<'_> {
    #[inline(never)]
    pub(super) fn rename(&mut self, rename: &Rename<'_>) -> Result<()> {
        let &Rename { from, to, mode, uniquifier, labels, now } = rename;
        // Even a rename that changes nothing is put in the journal, and must decode.
        check_time(now)?;
        let source = self.existing_entry(from.0, from.1)?;
        if to.0 != from.0 && !self.view().status(to.0)?.is_directory() {
            return Err(Error::NotDirectory);
        }
        let target = self.view().lookup(to.0, to.1)?;
        match (mode, target) {
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (RenameMode::NoReplace | RenameMode::Whiteout { replace: false, .. }, Some(_)) => {
                return Err(Error::Exists)
            }
            // POSIX leaves two names of one file as they are.
            (_, Some(target)) if target.vnode == source.vnode => return Ok(()),
            _ => {}
        }
        self.move_vnode(&source, to.0, now)?;
        // A name that is replaced keeps its offset, so a listing sees it exactly once.
        match target {
            Some(target) if mode == RenameMode::Exchange => {
                self.move_vnode(&target, from.0, now)?;
                self.replace_entry(from, &source, &target, now)?;
                return self.replace_entry(to, &target, &source, now);
            }
            Some(target) => {
                self.drop_link(&target, source.file_type == FileType::Directory, now)?;
                self.remove_entry(from.0, from.1, now)?;
                self.replace_entry(to, &target, &source, now)?;
            }
            None => {
                self.remove_entry(from.0, from.1, now)?;
                self.add_entry(to.0, to.1, source.vnode, source.file_type, now)?;
            }
        }
        if let RenameMode::Whiteout { owner, .. } = mode {
            let device = DeviceNumber::default();
            let whiteout = NewVnode { file_type: FileType::CharDevice, owner, device, target: &[] };
            let (vnode, _) = self.create(from.0, Some(from.1), &whiteout, uniquifier, now)?;
            self.set_labels(vnode, labels, now)?;
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn move_all(
        &mut self,
        moves: &[u8],
        dir: VnodeId,
        token: Option<&[u8]>,
        now: Timestamp,
    ) -> Result<()> {
        check_time(now)?;
        if !self.view().status(dir)?.is_directory() {
            return Err(Error::NotDirectory);
        }
        if let Some(token) = token {
            self.set_xattr(dir, token, Some(&[]), XattrMode::Create, now)?;
        }
        Move::each(moves, |Move { from, to }| {
            self.limits.map_or(Ok(()), |space| space.check_room_to_go_on())?;
            sys::relax();
            match to {
                Some(to) => self.rename(&Rename::replacing(from, to, now)),
                None => self.unlink(from.0, from.1, false, now),
            }
        })
    }

    fn move_vnode(&mut self, entry: &Entry, parent: VnodeId, now: Timestamp) -> Result<()> {
        let old = self.view().status_of(entry)?;
        if old.is_directory() && old.parent != parent {
            self.check_outside(parent, entry.vnode)?;
        }
        self.store(entry.vnode, Some(&old), &mut Status { parent, ctime: now, ..old })
    }

    /// Fails if `dir` is `top`, or below it.
    fn check_outside(&self, dir: VnodeId, top: VnodeId) -> Result<()> {
        self.climb(dir, &mut |passed| check_distinct(passed, top).map(|()| None)).map(drop)
    }

    /// Goes up from `dir`, and returns the root or the directory without a name that it ends at.
    /// `pass` is given each directory but the root, and may name an ancestor of it to go on from.
    pub(super) fn climb(
        &self,
        mut dir: VnodeId,
        pass: &mut dyn FnMut(VnodeId) -> Result<Option<VnodeId>>,
    ) -> Result<VnodeId> {
        // A loop of parents comes back to a landmark that is set at ever longer intervals.
        let (mut landmark, mut steps) = (dir, 0u64);
        while dir != VnodeId::ROOT {
            dir = match pass(dir)? {
                Some(ancestor) => ancestor,
                None => match self.view().status(dir)? {
                    status if !status.is_directory() => return Err(Error::NotDirectory),
                    Status { links: 0, .. } => return Err(Error::NotFound),
                    Status { detached: true, .. } => break,
                    status => status.parent,
                },
            };
            verify(dir != landmark, "directories form a loop")?;
            steps += 1;
            if steps.is_power_of_two() {
                landmark = dir;
            }
            sys::relax();
        }
        Ok(dir)
    }
}

/// Fails if the directory that is being `moved` is the new parent's `ancestor`.
pub(super) fn check_distinct(ancestor: VnodeId, moved: VnodeId) -> Result<()> {
    require(ancestor != moved, "a directory cannot be moved into itself")
}
