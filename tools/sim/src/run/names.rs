//! The steps on names and attributes.

use super::Run;
use crate::compare;
use crate::host::OWNER;
use crate::model::Fileset;
use sagafs_core::format::{Change, DeviceNumber, FileType, Move, MoveList, Rename, VnodeId};
use sagafs_core::format::{SecurityLabels, TARGET_MAX, XATTR_CHUNK, XATTR_VALUE_MAX};
use sagafs_core::{Attributes, Error, FileFlags, NewVnode, OpenFileset, RenameMode, XattrMode};
use std::sync::Arc;

impl Run {
    pub(super) fn create(&mut self) {
        use FileType::{BlockDevice, CharDevice, Directory, Fifo, Regular, Socket, Symlink};
        if self.model().vnodes.len() > self.plan.vnodes {
            self.unlink();
            return self.reclaim();
        }
        let special = self.choose(&[Fifo, CharDevice, BlockDevice, Socket]);
        let file_type =
            self.choose_weighted(&[(10, Regular), (4, Directory), (2, Symlink), (1, special)]);
        let has_target = (file_type == Symlink) != self.one_in(40);
        let length = self.choose(&[1, 20, 300, TARGET_MAX, TARGET_MAX + 1]);
        let target = self.choose_bytes(if has_target { length } else { 0 });
        let device = DeviceNumber { major: self.rng.u32(..), minor: self.rng.u32(..9) };
        let new = NewVnode { file_type, owner: self.choose_owner(), device, target: &target };
        let (dir, name) = self.choose_entry(false);
        let name = (!self.one_in(12)).then_some(&name[..]);
        self.create_as(dir, name, new);
    }

    pub(super) fn create_as(
        &mut self,
        dir: VnodeId,
        name: Option<&[u8]>,
        new: NewVnode<'_>,
    ) -> Option<VnodeId> {
        let (creator, now) = (self.choose_creator(), self.choose_time());
        let cell = creator.map(|cell| cell.0);
        let labels = self.choose_labels();
        let change =
            Change::Create { dir, name, new, cell, uniquifier: 0, labels: labels.bytes(), now };
        let (vnode, status) = self.change(change, &[], |open| {
            open.create_labelled((dir, name), &new, creator, &labels, now)
        })?;
        self.tally.acls_inherited += u64::from(self.model().vnodes[&vnode].acls[0].is_some());
        self.tally.flags_inherited += u64::from(status.flags != FileFlags::default());
        let made = &mut self.amend().touch(vnode).status;
        made.uniquifier = status.uniquifier;
        assert_eq!(status, *made);
        Some(vnode)
    }

    /// Mostly none.
    fn choose_labels(&mut self) -> SecurityLabels {
        let mut labels = SecurityLabels::default();
        for suffix in &["selinux", "evm"][..self.choose_weighted(&[(6, 0), (1, 1), (1, 2)])] {
            let length = self.choose(&[0, 30, 300]);
            // A run may deny the core its memory, and then the list stays as it was.
            let _ = labels.push(suffix.as_bytes(), &self.choose_bytes(length));
        }
        labels
    }

    /// The present state, for what is not a change of its own.
    pub(super) fn amend(&mut self) -> &mut Fileset {
        let last = self.history.len() - 1;
        Arc::make_mut(&mut self.history[last][self.set])
    }

    pub(super) fn link(&mut self) {
        let vnode = self.choose_vnode(|status| !status.is_directory());
        self.link_to(vnode);
    }

    pub(super) fn link_to(&mut self, vnode: VnodeId) {
        let ((dir, name), now) = (self.choose_entry(false), self.choose_time());
        let change = Change::Link { dir, name: &name, vnode, now };
        self.change(change, &[], |open| open.link(dir, &name, vnode, now));
    }

    pub(super) fn unlink(&mut self) {
        let ((dir, name), now) = (self.choose_entry(true), self.choose_time());
        let model = self.model();
        let entry = model.vnodes.get(&dir).and_then(|dir| dir.entries.get(&name));
        let is_directory = entry.is_some_and(|entry| entry.file_type == FileType::Directory);
        let directory = is_directory != self.one_in(20);
        let change = Change::Unlink { dir, name: &name, directory, now };
        self.change(change, &[], |open| match directory {
            true => open.rmdir(dir, &name, now),
            false => open.unlink(dir, &name, now),
        });
    }

    pub(super) fn rename(&mut self) {
        let whiteout = RenameMode::Whiteout { owner: OWNER, replace: self.rng.bool() };
        let mode = self.choose_weighted(&[
            (6, RenameMode::Replace),
            (2, RenameMode::NoReplace),
            (3, RenameMode::Exchange),
            (1, whiteout),
        ]);
        let onto_existing = self.rng.bool();
        let (from, to) = (self.choose_entry(true), self.choose_entry(onto_existing));
        let (from, to, now) = ((from.0, &from.1[..]), (to.0, &to.1[..]), self.choose_time());
        let labels =
            if mode == whiteout { self.choose_labels() } else { SecurityLabels::default() };
        let change =
            Change::Rename(Rename { from, to, mode, uniquifier: 0, labels: labels.bytes(), now });
        self.change(change, &[], |open| open.rename_labelled(from, to, mode, &labels, now));
    }

    /// Most of the moves are chosen to follow from those before, so that long lists succeed too.
    pub(super) fn move_all(&mut self) {
        let (dir, now) = (self.choose_vnode(|status| status.is_directory()), self.choose_time());
        let (mut chosen, mut list) = (Vec::new(), MoveList::default());
        for _ in 0..self.choose(&[0, 1, 3, 10, 30]) {
            let onto_existing = self.rng.bool();
            let to = (!self.one_in(4)).then(|| self.choose_entry(onto_existing));
            chosen.push((self.choose_entry(true), to));
            let mut longer = MoveList::default();
            let pushed = chosen.iter().try_for_each(|(from, to)| {
                longer.push(Move {
                    from: (from.0, &from.1),
                    to: to.as_ref().map(|to| (to.0, &to.1[..])),
                })
            });
            let change = Change::Moves { moves: longer.bytes(), dir, token: None, now };
            if pushed.is_ok() && (self.model().after(&change, &[]).is_ok() || self.one_in(20)) {
                list = longer;
            } else {
                chosen.pop();
            }
        }
        let token = self.maybe(Self::choose_name);
        let change = Change::Moves { moves: list.bytes(), dir, token: token.as_deref(), now };
        let done =
            self.change(change, &[], |open| open.move_all(&list, dir, token.as_deref(), now));
        self.tally.moved_together += done.map_or(0, |()| chosen.len() as u64);
    }

    pub(super) fn set_attributes(&mut self) {
        let resizes = !self.one_in(3);
        let vnode = if resizes { self.choose_file() } else { self.choose_vnode(|_| true) };
        let block = self.choose_block(vnode);
        let same = self.model().vnodes.get(&vnode).map(|it| it.status.size);
        let size = same.filter(|_| self.one_in(6)).unwrap_or_else(|| self.choose_offset(block));
        let attributes = Attributes {
            permissions: self.maybe(|run| run.choose_owner().permissions),
            uid: self.maybe(|run| run.rng.u32(..)),
            gid: self.maybe(|run| run.rng.u32(..)),
            size: resizes.then_some(size),
            atime: self.maybe(Self::choose_time),
            mtime: self.maybe(Self::choose_time),
            ctime: self.maybe(Self::choose_time),
            flags: self.maybe(|run| FileFlags::from_bits(run.rng.u64(..256)).expect("eight flags")),
        };
        self.set_attributes_to(vnode, attributes);
    }

    pub(super) fn set_attributes_to(&mut self, vnode: VnodeId, attributes: Attributes) {
        let change = Change::SetAttributes { vnode, attributes };
        let overhangs = |run: &Self| run.model().vnodes.get(&vnode).map(|it| it.status.overhangs);
        let before = overhangs(self);
        let done = self.change(change, &[], |open| open.set_attributes(vnode, &attributes));
        self.tally.overhangs_cut += u64::from(overhangs(self) != before);
        if done.is_some() && !self.faulted {
            let trimming = self.open().status(vnode).expect("it exists").trimming;
            assert!(!trimming, "a truncation is left unfinished");
        }
    }

    pub(super) fn set_xattr(&mut self) {
        let vnode = self.choose_vnode(|_| true);
        self.set_xattr_of(vnode);
    }

    pub(super) fn set_xattr_of(&mut self, vnode: VnodeId) {
        let model = self.model();
        let existing = model.vnodes.get(&vnode).and_then(|it| self.rng.choice(it.xattrs.keys()));
        let name = existing.filter(|_| !self.one_in(3)).cloned();
        let name = name.unwrap_or_else(|| self.choose_name());
        let limit = self.choose(&[XATTR_CHUNK, 2 * XATTR_CHUNK, XATTR_VALUE_MAX]);
        let (near_limit, short) = (limit + self.rng.usize(..3) - 1, self.rng.usize(..200));
        let length = self.choose_weighted(&[(1, 0), (6, short), (2, near_limit)]);
        let value = (!self.one_in(4)).then(|| self.choose_bytes(length));
        let modes = [(4, XattrMode::Any), (1, XattrMode::Create), (1, XattrMode::Replace)];
        let (value, mode, now) =
            (value.as_deref(), self.choose_weighted(&modes), self.choose_time());
        let change = Change::SetXattr { vnode, name: &name, value, mode, now };
        self.change(change, &[], |open| open.set_xattr(vnode, &name, value, mode, now));
    }

    pub(super) fn reclaim(&mut self) {
        let vnode = self.choose_vnode(|status| status.links == 0);
        self.say(format_args!("reclaim {vnode:?}"));
        let links = self.model().vnodes.get(&vnode).map(|vnode| vnode.status.links);
        // A failure leaves a part, which only another try can tell from the whole.
        let result = self.attempt(3, |open| open.reclaim(vnode));
        match (result.unwrap_or_else(|| self.open().reclaim(vnode)), links) {
            (Ok(()), Some(0)) => drop(self.amend().vnodes.remove(&vnode)),
            (Err(Error::Stale), None) | (Err(Error::Invalid(_)), Some(1..)) => {}
            (Err(Error::NoSpace), _) if self.is_overdrawn() => self.tally.no_space += 1,
            (Err(_), _) if self.faulted && self.is_halted() => {}
            other => panic!("reclaiming gives {other:?}"),
        }
    }

    /// Reads one vnode, and looks for what is not there.
    pub(super) fn inspect(&mut self) {
        let (vnode, name) = (self.choose_vnode(|_| true), b"absent");
        let (open, model) = (self.open(), self.model());
        assert_eq!(open.lookup(vnode, name), Ok(None));
        assert_eq!(open.xattr(vnode, name).err(), Some(Error::NoAttribute));
        let Some(expected) = model.vnodes.get(&vnode) else {
            return assert_eq!(open.status(vnode), Err(Error::Stale));
        };
        assert_eq!(open.read_link(vnode).is_ok(), !expected.target.is_empty());
        let compare = |open: &OpenFileset| match compare::vnode(open, vnode, expected) {
            Ok(()) => Ok(()),
            Err(error) => Err(*error.downcast_ref().unwrap_or_else(|| panic!("{error:?}"))),
        };
        self.judge(None, None, compare);
    }
}
