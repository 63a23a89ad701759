//! The raw operations by which a restore builds a fileset, keeping vnode numbers and offsets.
//!
//! Their input is not trusted. So the link counts, the sizes of directories and the parents of
//! directories are never taken from it: they follow from the entries, as in any other change. A
//! vnode starts without a name, as an orphan, and one that ends without a name is removed. Nothing
//! that can be asked for makes the tree inconsistent.

use super::names::{add_link, check_new, check_time, count_entry, discount_entry};
use super::rename::check_distinct;
use super::Transaction;
use crate::core::format::{verify, Entry, FileType, Item, NewVnode, Owner, Status, VnodeId};
use crate::core::format::{COUNTER_MAX, FIRST_ENTRY_OFFSET};
use crate::core::sys::Vec;
use crate::core::table::Table;
use crate::core::{require, Error, Result};

/// Leaves room for the counters to go on growing.
const INPUT_MAX: u64 = COUNTER_MAX / 2;

/// One in so many of the directories on a long way up gets a shortcut.
const SHORTCUT_SPACING: u64 = 16;

impl Transaction<'_> {
    /// Fails unless the fileset is being built.
    pub fn check_building(&self) -> Result<()> {
        require(self.building, "the fileset is not open for building")
    }

    /// Makes `vnode`, or changes it if it has the same type. Of `wanted` it ignores `links`,
    /// `stored_bytes`, `trimming`, `detached`, and the `size` and `parent` of a directory. A truncation may
    /// leave the file trimming. Returns false if it only took a step in finishing an earlier one.
    pub fn put_vnode(&mut self, vnode: VnodeId, wanted: &Status, target: &[u8]) -> Result<bool> {
        let &Status { file_type, uid, gid, permissions, device, .. } = wanted;
        let new = NewVnode { file_type, owner: Owner { uid, gid, permissions }, device, target };
        check_new(&new)?;
        let times = [wanted.btime, wanted.atime, wanted.mtime, wanted.ctime];
        times.into_iter().try_for_each(check_time)?;
        let &Status { parent, next_offset, data_version, fileset_version, .. } = wanted;
        let numbers = [vnode.0, parent.0, next_offset, data_version, fileset_version];
        require(numbers.iter().all(|&number| number < INPUT_MAX), "a number is too large")?;
        require(vnode >= VnodeId::ROOT, "vnode 0 is reserved")?;
        require(vnode != VnodeId::ROOT || wanted.is_directory(), "the root must be a directory")?;

        let old = match self.view().status(vnode) {
            Err(Error::Stale) => self.new_nameless(vnode, &new, wanted)?,
            found => found?,
        };
        require(old.file_type == file_type, "a vnode cannot change its type")?;
        if old.trimming {
            return self.finish_trimming(vnode).map(|_| false);
        }
        let mut status = old;
        match file_type {
            FileType::Regular => self.resize(vnode, &mut status, wanted.size, wanted.overhangs)?,
            FileType::Symlink => {
                self.charge(target.len() as i64 - old.size as i64);
                self.batch.put(&Item::Target.short_key(vnode), target)?;
                status.size = target.len() as u64;
            }
            _ => {}
        }
        let status = Status {
            links: status.links,
            size: status.size,
            stored_bytes: status.stored_bytes,
            trimming: status.trimming,
            detached: status.detached,
            parent: if old.is_directory() { old.parent } else { parent.max(VnodeId::ROOT) },
            device: if file_type.is_device() { device } else { old.device },
            next_offset: if old.is_directory() { old.next_offset.max(next_offset) } else { 0 },
            ..*wanted
        };
        self.totals.version =
            self.totals.version.max(status.data_version).max(status.fileset_version);
        status.verify().map_err(Error::blame_input)?;
        self.store_unstamped(vnode, Some(&old), &status).map(|()| true)
    }

    fn new_nameless(
        &mut self,
        vnode: VnodeId,
        new: &NewVnode<'_>,
        wanted: &Status,
    ) -> Result<Status> {
        let next = core::mem::replace(&mut self.totals.next_vnode, vnode);
        let links = if wanted.is_directory() { 2 } else { 0 };
        let &Status { flags, uniquifier, btime, .. } = wanted;
        let (_, made) = self.new_vnode((VnodeId::ROOT, flags), new, links, uniquifier, btime)?;
        self.totals.next_vnode = self.totals.next_vnode.max(next);
        let status = Status { detached: made.is_directory() && vnode != VnodeId::ROOT, ..made };
        self.store_unstamped(vnode, Some(&made), &status)?;
        Ok(status)
    }

    /// Adds an entry for `vnode` at the given offset. A directory can have only one. `shortcuts`
    /// leads from some directories to an ancestor, and belongs to this fileset.
    pub fn append_entry(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        vnode: VnodeId,
        offset: u64,
        shortcuts: &mut Table<VnodeId>,
    ) -> Result<()> {
        require(
            (FIRST_ENTRY_OFFSET..INPUT_MAX).contains(&offset),
            "an entry's offset is out of range",
        )?;
        let taken =
            self.batch.tree().get(self.source, &Item::Offset(offset).key(dir), |_| Ok(()))?;
        if self.view().lookup(dir, name)?.is_some() || taken.is_some() {
            return Err(Error::Exists);
        }
        let old = self.view().status(vnode)?;
        let mut named = old;
        if old.is_directory() {
            require(old.detached, "a directory can have only one name")?;
            check_distinct(self.top_of(dir, shortcuts)?, vnode)?;
            (named.detached, named.parent) = (false, dir);
        } else {
            add_link(&mut named)?;
        }
        self.store_unstamped(vnode, Some(&old), &named)?;
        self.change_directory(dir, old.ctime, |status| {
            status.next_offset = status.next_offset.max(offset + 1);
            count_entry(status, old.file_type)
        })?;
        self.insert_entry(dir, name, &Entry { vnode, file_type: old.file_type, offset })
    }

    /// The root, or the directory without a name, that `dir` is under. It compresses the path, as
    /// a union-find does, so that a deep tree is not climbed again for each directory.
    #[inline(never)]
    fn top_of(&self, dir: VnodeId, shortcuts: &mut Table<VnodeId>) -> Result<VnodeId> {
        let (mut shortened, mut start, mut steps) = (Vec::new(), dir, 0);
        let top = self.climb(dir, &mut |passed| {
            let shortcut = shortcuts.get(passed.0);
            if shortcut.is_some() {
                steps = 0;
                return shortened.push(passed).map(|()| shortcut);
            }
            if steps == SHORTCUT_SPACING {
                steps = 0;
                shortened.push(start)?;
            }
            if steps == 0 {
                start = passed;
            }
            steps += 1;
            Ok(None)
        })?;
        shortened.iter().try_for_each(|passed| shortcuts.insert(passed.0, top))?;
        Ok(top)
    }

    /// Removes an entry. Its vnode stays, and a directory keeps what is in it.
    pub fn detach_entry(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        shortcuts: &mut Table<VnodeId>,
    ) -> Result<()> {
        let entry = self.existing_entry(dir, name)?;
        let old = self.view().status_of(&entry)?;
        if old.is_directory() {
            // Any of them may lead over this entry. A dump removes all before it adds any.
            *shortcuts = Table::default();
        }
        let unnamed = match old.is_directory() {
            true => Status { detached: true, ..old },
            false => Status { links: old.links - 1, ..old },
        };
        self.store_unstamped(entry.vnode, Some(&old), &unnamed)?;
        self.change_directory(dir, old.ctime, |status| discount_entry(status, entry.file_type))?;
        self.delete_entry(dir, name, &entry)
    }

    /// Readies a vnode that has no name for [`Self::reclaim_some`].
    pub fn give_up(&mut self, vnode: VnodeId) -> Result<()> {
        let old = self.view().status(vnode)?;
        if !old.detached {
            return require(old.links == 0, "a vnode that has a name cannot be deleted");
        }
        require(old.size == 0, "a directory that has no name is not empty")?;
        verify(old.links == 2, "an empty directory counts others")?;
        self.store_unstamped(vnode, Some(&old), &Status { detached: false, links: 0, ..old })
    }

    /// Raises the high-water marks to those of the fileset that was dumped.
    pub fn raise_marks(&mut self, next_vnode: VnodeId, version: u64) -> Result<()> {
        require(next_vnode.0.max(version) < INPUT_MAX, "a number is too large")?;
        self.totals.next_vnode = self.totals.next_vnode.max(next_vnode);
        self.totals.version = self.totals.version.max(version);
        Ok(())
    }
}
