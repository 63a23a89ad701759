// SPDX-License-Identifier: GPL-2.0

//! Names. Each operation is one call of the core, after which the inodes are updated.
//!
//! The VFS has checked the rights to write and search. Those to insert and delete are checked here.

use super::mode_of;
use crate::core::acl::{Cell, Rights};
use crate::core::format::{DeviceNumber, FileType, SecurityLabels, Timestamp, VnodeId};
use crate::core::format::{Forecast, NAME_MAX};
use crate::core::{self as saga, NewVnode, RenameMode};
use crate::linux::compat::ENAMETOOLONG;
use crate::linux::fs::{Draft, Inode, Name};
use crate::linux::mount::Idmap;
use crate::linux::task::{check_alive, Caller};
use crate::linux::{c, require};
use crate::vfs::mount::busy::begin_change;
use crate::vfs::mount::super_block::sync;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

/// EVM's label signs an inode's number, generation and mode.
const SIGNATURE: &[u8] = b"security.evm";

/// Asks the security modules for the labels of `new`. Without a `forecast` they see no inode
/// number, and the mode as it is before an initial ACL limits it.
#[inline(never)]
fn labels_of(
    draft: &mut Draft<'_>,
    new: &NewVnode<'_>,
    forecast: Option<Forecast>,
) -> Result<SecurityLabels> {
    let mode = mode_of(new.file_type, forecast.map_or(new.owner.permissions, |it| it.permissions));
    let identity = forecast.map(|it| (it.vnode.0, it.uniquifier));
    draft.labels(mode, (new.owner.uid, new.owner.gid), identity, SecurityLabels::new(forecast))
}

impl Inode {
    /// Runs `make`, which makes `new` in this directory, with the labels that `draft` is given.
    fn with_labels<R>(
        &self,
        draft: &mut Draft<'_>,
        new: &NewVnode<'_>,
        creator: Option<Cell>,
        make: impl Fn(&SecurityLabels) -> saga::Result<R>,
    ) -> Result<R> {
        let (mut labels, mut is_signed) = (labels_of(draft, new, None)?, false);
        SecurityLabels::each(labels.bytes(), VnodeId::FILESET, |name, _| {
            is_signed |= name == SIGNATURE;
            Ok(())
        })?;
        loop {
            if is_signed {
                labels =
                    labels_of(draft, new, Some(self.fileset().forecast(self.id(), new, creator)?))?;
            }
            let made = self.with_space(|| match make(&labels) {
                // Another new file has taken the number that was signed.
                Err(saga::Error::Changed) if is_signed => Ok(None),
                made => made.map(Some),
            })?;
            match made {
                Some(made) => return Ok(made),
                None => check_alive()?,
            }
        }
    }

    /// Runs after a change in how many subdirectories link to this one. A wrong count on the disk
    /// must not bring it to zero, which would delete it.
    fn count_subdirectories(&self, change: i32) {
        if change != 0 {
            self.set_links(self.links().saturating_add_signed(change).max(1));
        }
    }

    /// Refuses to remove a name that the link count does not cover.
    pub(crate) fn check_linked(&self) -> Result {
        if self.links() == 0 {
            return Err(self.super_block().corrupt(self.id(), "it has more names than links"));
        }
        Ok(())
    }

    /// A mount point keeps its name, whether or not something is mounted on it at the moment.
    pub(crate) fn check_not_mount_point(&self) -> Result {
        require(!self.is_mount_point(), EBUSY)
    }

    fn lose_name(&self) {
        self.set_links(if self.is_directory() { 0 } else { self.links().saturating_sub(1) });
    }

    /// Updates the inodes after this one has lost its name in `directory`.
    pub(crate) fn follow_removal(&self, directory: &Self, now: Timestamp) {
        directory.count_subdirectories(-i32::from(self.is_directory()));
        self.lose_name();
        self.touched(now);
        directory.modified(now);
    }

    /// Updates the inodes after this one has moved from `old` to `new`, and taken `target`'s name.
    pub(crate) fn follow_rename(
        &self,
        [old, new]: [&Self; 2],
        target: Option<&Self>,
        exchange: bool,
        now: Timestamp,
    ) {
        let arrives = i32::from(self.is_directory());
        let leaves = i32::from(target.is_some_and(Inode::is_directory));
        let old_change = if exchange { leaves - arrives } else { -arrives };
        if old.id() == new.id() {
            old.count_subdirectories(old_change + arrives - leaves);
        } else {
            old.count_subdirectories(old_change);
            new.count_subdirectories(arrives - leaves);
            new.modified(now);
        }
        old.modified(now);
        self.touched(now);
        if let Some(target) = target {
            if !exchange {
                target.lose_name();
            }
            target.touched(now);
        }
    }
}

/// Fails if the name, which may be negative, must stay whatever the caller's rights.
fn check_removable(name: Name<'_>) -> Result {
    let Some(inode) = name.dentry().inode() else { return Ok(()) };
    if name.directory.mode() & c::S_ISVTX != 0 {
        // This is the part of the sticky bit's rule that the VFS cannot judge.
        name.directory.check_no_uid_collision().and_then(|()| inode.check_no_uid_collision())?;
    }
    require(!name.dentry().is_guarded(), EPERM)
}

/// What the VFS cannot check of a rename, or without `to` of an unlink. The old name `refills` if
/// another file is to get it.
pub(crate) fn check_move(
    idmap: &Idmap,
    from: Name<'_>,
    to: Option<Name<'_>>,
    refills: bool,
) -> Result {
    let has = |name: Name<'_>, first, second, also: bool| {
        let wanted = if also { first | second } else { first };
        Caller { idmap, inode: name.directory }.check_entry_rights(wanted)
    };
    has(from, Rights::DELETE, Rights::INSERT, refills)?;
    to.map_or(Ok(()), |to| has(to, Rights::INSERT, Rights::DELETE, to.dentry().inode().is_some()))?;
    check_removable(from).and_then(|()| to.map_or(Ok(()), check_removable))
}

/// Syncs a change to `names` under the mount option `dirsync` or chattr's `D`. After an error the
/// VFS would go on showing them as they were, so they are dropped from its cache.
fn sync_if_asked(names: &[Name<'_>]) -> Result {
    let asks = |it: &&Inode| {
        it.is_sync() || it.has_flag(c::S_DIRSYNC) || it.super_block().has_flag(c::SB_DIRSYNC)
    };
    let Some(asking) = names.iter().map(|name| name.directory).find(asks) else { return Ok(()) };
    sync(asking.super_block()).inspect_err(|_| names.iter().for_each(|name| name.dentry().forget()))
}

pub(crate) fn lookup(Name { directory, bytes, .. }: Name<'_>) -> Result<Option<ARef<Inode>>> {
    require(bytes.len() <= NAME_MAX, ENAMETOOLONG)?;
    let entry = directory.fileset().lookup(directory.id(), bytes)?;
    entry.map(|entry| directory.super_block().inode(entry.vnode, entry.file_type)).transpose()
}

/// Makes an inode of the given type and mode in the caller's directory. Without a name it has no links.
pub(crate) fn create(
    caller: &Caller<'_>,
    name: Option<Name<'_>>,
    kind: (FileType, u16),
    (major, minor): (u32, u32),
    target: &[u8],
) -> Result<ARef<Inode>> {
    caller.check_entry_rights(Rights::INSERT)?;
    let (draft, bytes) = (Draft::new(caller.inode, name)?, name.map(|name| name.bytes));
    let made = make(caller, bytes, kind, (DeviceNumber { major, minor }, target), draft);
    // After a failure the name may be there or not, so the negative dentry must go.
    let inode = made.inspect_err(|_| name.iter().for_each(|name| name.dentry().forget()))?;
    sync_if_asked(name.as_slice()).map(|()| inode)
}

fn make(
    caller: &Caller<'_>,
    name: Option<&[u8]>,
    kind: (FileType, u16),
    (device, target): (DeviceNumber, &[u8]),
    mut draft: Draft<'_>,
) -> Result<ARef<Inode>> {
    let directory = caller.inode;
    let _change = begin_change(directory)?;
    let (fileset, now) = (directory.fileset(), directory.now());
    let (owner, creator) = directory.plan(caller, kind)?;
    let new = NewVnode { file_type: kind.0, owner, device, target };
    let (id, status, has_marks) = directory.with_labels(&mut draft, &new, creator, |labels| {
        let (id, status) =
            fileset.create_labelled((directory.id(), name), &new, creator, labels, now)?;
        Ok((id, status, creator.is_some() || !labels.bytes().is_empty()))
    })?;
    let is_directory = new.file_type == FileType::Directory;
    if name.is_some() {
        directory.count_subdirectories(is_directory.into());
        directory.modified(now);
    }
    let inode = directory.super_block().new_inode(draft, id, &status, has_marks);
    if matches!(inode, Err(ENOMEM)) {
        // The dentry stays negative, so the name must go. What cannot be reclaimed now is an
        // orphan, which the next mount frees.
        match name {
            Some(name) if is_directory => fileset.rmdir(directory.id(), name, now)?,
            Some(name) => fileset.unlink(directory.id(), name, now)?,
            None => {}
        }
        directory.count_subdirectories(-i32::from(is_directory));
        fileset.reclaim(id)?;
    }
    inode
}

pub(crate) fn link(name @ Name { directory, bytes, .. }: Name<'_>, inode: &Inode) -> Result {
    directory.check_noted_rights(Rights::INSERT).and_then(|()| inode.check_no_uid_collision())?;
    let change = begin_change(directory)?;
    let now = directory.now().max(inode.now());
    directory.with_space(|| directory.fileset().link(directory.id(), bytes, inode.id(), now))?;
    inode.set_links(inode.links().saturating_add(1));
    inode.touched(now);
    directory.modified(now);
    drop(change);
    sync_if_asked(&[name])
}

pub(crate) fn remove(name @ Name { directory, bytes, .. }: Name<'_>) -> Result {
    let inode = name.dentry().inode().ok_or(ENOENT)?;
    directory.check_noted_rights(Rights::DELETE).and_then(|()| check_removable(name))?;
    directory.decline_dry_run()?;
    let change = begin_change(directory)?;
    inode.check_linked()?;
    inode.check_not_mount_point()?;
    let now = directory.now().max(inode.now());
    if inode.is_directory() {
        directory.fileset().rmdir(directory.id(), bytes, now)?;
    } else {
        directory.fileset().unlink(directory.id(), bytes, now)?;
    }
    inode.follow_removal(directory, now);
    drop(change);
    sync_if_asked(&[name])
}

pub(crate) fn rename(idmap: &Idmap, from: Name<'_>, to: Name<'_>, flags: u32) -> Result {
    let (inode, target) = (from.dentry().inode().ok_or(ENOENT)?, to.dentry().inode());
    let has_whiteout = flags & !c::RENAME_NOREPLACE == c::RENAME_WHITEOUT;
    let exchange = flags == c::RENAME_EXCHANGE;
    require(has_whiteout || exchange || flags & !c::RENAME_NOREPLACE == 0, EINVAL)?;
    check_move(idmap, from, Some(to), has_whiteout || exchange)?;
    from.directory.decline_dry_run()?;
    let change = begin_change(inode)?;
    let (caller, replace) =
        (Caller { idmap, inode: from.directory }, flags & c::RENAME_NOREPLACE == 0);
    let mode = match replace {
        _ if has_whiteout => {
            RenameMode::Whiteout { owner: from.directory.owner_for(&caller, 0, false)?.0, replace }
        }
        _ if exchange => RenameMode::Exchange,
        true => RenameMode::Replace,
        false => RenameMode::NoReplace,
    };
    inode.check_not_mount_point()?;
    if let Some(target) = target {
        target.check_not_mount_point()?;
        target.check_linked()?;
        // Metadata never outruns its data: a crash must not leave a name that had contents on
        // a file whose own contents were never written.
        inode.write_back(0..inode.size())?;
        if exchange {
            target.write_back(0..target.size())?;
        }
    }
    let (old, new) = (from.directory, to.directory);
    let now = old.now().max(new.now()).max(inode.now()).max(target.unwrap_or(inode).now());
    let (old_name, new_name) = ((old.id(), from.bytes), (new.id(), to.bytes));
    let rename = |labels: &SecurityLabels| {
        old.fileset().rename_labelled(old_name, new_name, mode, labels, now)
    };
    if let RenameMode::Whiteout { owner, .. } = mode {
        let (file_type, device) = (FileType::CharDevice, DeviceNumber::default());
        let whiteout = NewVnode { file_type, owner, device, target: &[] };
        old.with_labels(&mut Draft::new(old, Some(from))?, &whiteout, None, rename)?;
    } else {
        old.with_space(|| rename(&SecurityLabels::default()))?;
    }
    inode.follow_rename([old, new], target, exchange, now);
    drop(change);
    sync_if_asked(&[from, to])
}
