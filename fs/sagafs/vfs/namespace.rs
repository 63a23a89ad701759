// SPDX-License-Identifier: GPL-2.0

//! Names. Each operation is one call of the core, after which the inodes follow it.

use super::{Inode, Sagafs};
use crate::core::acl::Cell;
use crate::core::format::{DeviceNumber, FileType, SecurityLabels, Timestamp, VnodeId, NAME_MAX};
use crate::core::{self as saga, NewVnode, RenameMode};
use crate::linux::caller::Caller;
use crate::linux::check_alive;
use crate::linux::compat::ENAMETOOLONG;
use crate::linux::namespace::NamespaceOps;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

type Name<'a> = crate::linux::namespace::Name<'a, Sagafs>;
type Draft<'a> = crate::linux::draft::Draft<'a, Sagafs>;

/// EVM's label signs an inode's number, generation and mode.
const SIGNATURE: &[u8] = b"security.evm";

impl Inode {
    fn is_directory(&self) -> bool {
        self.is(FileType::Directory)
    }

    /// Runs `make`, which makes `new` in this directory, with the labels that `draft` is given.
    fn with_labels<R>(
        &self,
        draft: &mut Draft<'_>,
        new: &NewVnode<'_>,
        creator: Option<Cell>,
        make: impl Fn(&SecurityLabels) -> saga::Result<R>,
    ) -> Result<R> {
        let (mut labels, mut is_signed) = (draft.labels(new, None)?, false);
        SecurityLabels::each(labels.bytes(), VnodeId::FILESET, |name, _| {
            is_signed |= name == SIGNATURE;
            Ok(())
        })?;
        loop {
            if is_signed {
                labels =
                    draft.labels(new, Some(self.fileset().forecast(self.id(), new, creator)?))?;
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

    /// Follows a change in how many subdirectories link to this one. A wrong count on the disk
    /// must not bring it to zero, which would delete it.
    fn count_subdirectories(&self, change: i32) {
        if change != 0 {
            self.set_links(self.links().saturating_add_signed(change).max(1));
        }
    }

    /// Refuses to remove a name that the link count does not cover.
    pub(super) fn check_linked(&self) -> Result {
        if self.links() == 0 {
            return Err(self.super_block().corrupt(self.id(), "it has more names than links"));
        }
        Ok(())
    }

    /// A mount point keeps its name, whether or not something is mounted on it at the moment.
    pub(super) fn check_not_mount_point(&self) -> Result {
        (!self.is_mount_point()).then_some(()).ok_or(EBUSY)
    }

    fn lose_name(&self) {
        self.set_links(if self.is_directory() { 0 } else { self.links().saturating_sub(1) });
    }

    /// Follows the loss of its name in `directory`.
    pub(super) fn follow_removal(&self, directory: &Self, now: Timestamp) {
        directory.count_subdirectories(-i32::from(self.is_directory()));
        self.lose_name();
        self.touched(now);
        directory.modified(now);
    }

    /// Follows its move from one directory to another, in which it took the name of `target`.
    pub(super) fn follow_rename(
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

impl NamespaceOps for Sagafs {
    fn lookup(&Name { directory, bytes }: &Name<'_>) -> Result<Option<ARef<Inode>>> {
        if bytes.len() > NAME_MAX {
            return Err(ENAMETOOLONG);
        }
        let entry = directory.fileset().lookup(directory.id(), bytes)?;
        entry.map(|entry| directory.super_block().inode(entry.vnode, entry.file_type)).transpose()
    }

    fn create(
        directory: &Inode,
        caller: &Caller<'_>,
        name: Option<&[u8]>,
        new: &NewVnode<'_>,
        mut draft: Draft<'_>,
    ) -> Result<ARef<Inode>> {
        let _change = directory.begin_change()?;
        let (fileset, now) = (directory.fileset(), directory.now());
        let (new, creator) = directory.plan(caller, new)?;
        let (id, status, has_marks) =
            directory.with_labels(&mut draft, &new, creator, |labels| {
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

    fn link(&Name { directory, bytes }: &Name<'_>, inode: &Inode) -> Result {
        let _change = directory.begin_change()?;
        let now = directory.now().max(inode.now());
        directory
            .with_space(|| directory.fileset().link(directory.id(), bytes, inode.id(), now))?;
        inode.set_links(inode.links().saturating_add(1));
        inode.touched(now);
        directory.modified(now);
        Ok(())
    }

    fn remove(&Name { directory, bytes }: &Name<'_>, inode: &Inode) -> Result {
        let _change = directory.begin_change()?;
        inode.check_linked()?;
        inode.check_not_mount_point()?;
        let now = directory.now().max(inode.now());
        if inode.is_directory() {
            directory.fileset().rmdir(directory.id(), bytes, now)?;
        } else {
            directory.fileset().unlink(directory.id(), bytes, now)?;
        }
        inode.follow_removal(directory, now);
        Ok(())
    }

    fn rename(
        caller: &Caller<'_>,
        from: &Name<'_>,
        inode: &Inode,
        to: &Name<'_>,
        target: Option<&Inode>,
        mut mode: RenameMode,
        whiteout: Option<&mut Draft<'_>>,
    ) -> Result {
        if let RenameMode::Whiteout { owner, .. } = &mut mode {
            *owner = from.directory.owner_for(caller, *owner, false)?.0;
        }
        let exchange = matches!(mode, RenameMode::Exchange);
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
        let (from, to) = ((old.id(), from.bytes), (new.id(), to.bytes));
        let rename =
            |labels: &SecurityLabels| old.fileset().rename_labelled(from, to, mode, labels, now);
        match (mode, whiteout) {
            (RenameMode::Whiteout { owner, .. }, Some(draft)) => {
                let (file_type, device) = (FileType::CharDevice, DeviceNumber::default());
                old.with_labels(
                    draft,
                    &NewVnode { file_type, owner, device, target: &[] },
                    None,
                    rename,
                )?
            }
            _ => old.with_space(|| rename(&SecurityLabels::default()))?,
        }

        inode.follow_rename([old, new], target, exchange, now);
        Ok(())
    }
}
