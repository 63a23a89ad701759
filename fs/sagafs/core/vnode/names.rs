//! Making vnodes, and adding and removing their names.

use super::{charge_of, Transaction};
use crate::core::format::TARGET_MAX;
use crate::core::format::{verify, DeviceNumber, Entry, FileFlags, FileType, Item, NewVnode};
use crate::core::format::{Owner, Status, Timestamp, VnodeId, FIRST_ENTRY_OFFSET, LINK_MAX};
use crate::core::{require, Error, Result};

impl Transaction<'_> {
    /// Makes the root directory of an empty fileset.
    pub fn create_root(&mut self, owner: Owner, uniquifier: u32, now: Timestamp) -> Result<()> {
        let device = DeviceNumber::default();
        let root = NewVnode { file_type: FileType::Directory, owner, device, target: &[] };
        self.new_vnode((VnodeId::ROOT, FileFlags::default()), &root, 2, uniquifier, now).map(drop)
    }

    #[inline(never)]
    pub(super) fn create(
        &mut self,
        dir: VnodeId,
        name: Option<&[u8]>,
        new: &NewVnode<'_>,
        uniquifier: u32,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)> {
        let Some(name) = name else {
            let is_regular = new.file_type == FileType::Regular;
            require(is_regular, "only a regular file can be made without a name")?;
            let Status { file_type, flags, .. } = self.view().status(dir)?;
            if file_type != FileType::Directory {
                return Err(Error::NotDirectory);
            }
            return self.new_vnode((dir, flags), new, 0, uniquifier, now);
        };
        let flags = self.add_entry(dir, name, self.totals.next_vnode, new.file_type, now)?;
        let links = if new.file_type == FileType::Directory { 2 } else { 1 };
        self.new_vnode((dir, flags), new, links, uniquifier, now)
    }

    pub(super) fn new_vnode(
        &mut self,
        (parent, parent_flags): (VnodeId, FileFlags),
        new: &NewVnode<'_>,
        links: u32,
        uniquifier: u32,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)> {
        check_new(new)?;
        check_time(now)?;
        let vnode = self.totals.next_vnode;
        self.totals.next_vnode = VnodeId(vnode.0 + 1);
        let taken =
            self.batch.tree().get(self.source, &Item::Status.short_key(vnode), |_| Ok(()))?;
        verify(taken.is_none(), "a new vnode's number is in use")?;
        let directory = new.file_type == FileType::Directory;
        let mut status = Status {
            file_type: new.file_type,
            permissions: new.owner.permissions,
            trimming: false,
            detached: false,
            overhangs: false,
            cut: false,
            flags: parent_flags.inherited_by(new.file_type),
            uid: new.owner.uid,
            gid: new.owner.gid,
            links,
            size: new.target.len() as u64,
            stored_bytes: 0,
            uniquifier,
            data_version: self.totals.version,
            fileset_version: self.totals.version,
            parent,
            btime: now,
            atime: now,
            mtime: now,
            ctime: now,
            device: if new.file_type.is_device() { new.device } else { DeviceNumber::default() },
            next_offset: if directory { FIRST_ENTRY_OFFSET } else { 0 },
        };
        self.store(vnode, None, &mut status)?;
        self.charge(charge_of(Item::Status, 0));
        if new.file_type == FileType::Symlink {
            self.put_charged(vnode, Item::Target, new.target)?;
        }
        Ok((vnode, status))
    }

    #[inline(never)]
    pub(super) fn link(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        vnode: VnodeId,
        now: Timestamp,
    ) -> Result<()> {
        let file_type = self.view().status(vnode)?.file_type;
        if file_type == FileType::Directory {
            return Err(Error::IsDirectory);
        }
        self.add_entry(dir, name, vnode, file_type, now)?;
        self.update(vnode, |status| {
            status.parent = dir;
            status.ctime = now;
            add_link(status)
        })
    }

    #[inline(never)]
    pub(super) fn unlink(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        directory: bool,
        now: Timestamp,
    ) -> Result<()> {
        let entry = self.remove_entry(dir, name, now)?;
        self.drop_link(&entry, directory, now)
    }

    /// Counts the loss of `entry`, which must or must not name a directory, in its vnode.
    pub(super) fn drop_link(
        &mut self,
        entry: &Entry,
        directory: bool,
        now: Timestamp,
    ) -> Result<()> {
        let old = self.view().status_of(entry)?;
        let links = match (directory, old.is_directory()) {
            (false, false) => old.links - 1,
            (false, true) => return Err(Error::IsDirectory),
            (true, false) => return Err(Error::NotDirectory),
            (true, true) if old.size > 0 => return Err(Error::NotEmpty),
            (true, true) => 0,
        };
        self.store(entry.vnode, Some(&old), &mut Status { links, ctime: now, ..old })
    }

    /// Adds a name at the directory's next offset. Returns the directory's flags.
    pub(super) fn add_entry(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        vnode: VnodeId,
        file_type: FileType,
        now: Timestamp,
    ) -> Result<FileFlags> {
        let (mut offset, mut flags) = (0, FileFlags::default());
        self.change_directory(dir, now, |status| {
            (offset, flags) = (status.next_offset, status.flags);
            status.next_offset += 1;
            count_entry(status, file_type)
        })?;
        if self.view().lookup(dir, name)?.is_some() {
            return Err(Error::Exists);
        }
        self.insert_entry(dir, name, &Entry { vnode, file_type, offset }).map(|()| flags)
    }

    pub(super) fn insert_entry(&mut self, dir: VnodeId, name: &[u8], entry: &Entry) -> Result<()> {
        self.charge(charge_of(Item::Name(name), 0));
        self.put_entry(dir, name, entry)
    }

    /// Makes the name and offset of `old` stand for the vnode of `new`.
    pub(super) fn replace_entry(
        &mut self,
        (dir, name): (VnodeId, &[u8]),
        old: &Entry,
        new: &Entry,
        now: Timestamp,
    ) -> Result<()> {
        self.change_directory(dir, now, |status| {
            discount_entry(status, old.file_type)?;
            count_entry(status, new.file_type)
        })?;
        self.put_entry(dir, name, &Entry { offset: old.offset, ..*new })
    }

    pub(super) fn remove_entry(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        now: Timestamp,
    ) -> Result<Entry> {
        let entry = self.existing_entry(dir, name)?;
        self.change_directory(dir, now, |status| discount_entry(status, entry.file_type))?;
        self.delete_entry(dir, name, &entry).map(|()| entry)
    }

    pub(super) fn delete_entry(&mut self, dir: VnodeId, name: &[u8], entry: &Entry) -> Result<()> {
        self.remove_charged(dir, Item::Name(name))?;
        let indexed = self.batch.remove(&Item::Offset(entry.offset).short_key(dir))?;
        verify(indexed, "a directory entry is missing under its offset")
    }

    pub(super) fn existing_entry(&self, dir: VnodeId, name: &[u8]) -> Result<Entry> {
        match self.view().lookup(dir, name)? {
            Some(entry) => Ok(entry),
            None if self.view().status(dir)?.is_directory() => Err(Error::NotFound),
            None => Err(Error::NotDirectory),
        }
    }

    fn put_entry(&mut self, dir: VnodeId, name: &[u8], entry: &Entry) -> Result<()> {
        self.batch.put(&Item::Name(name).key(dir), &entry.encode_by_name())?;
        self.batch.put_joined(
            &Item::Offset(entry.offset).short_key(dir),
            [&entry.encode_by_offset(), name],
        )
    }

    pub(super) fn change_directory(
        &mut self,
        dir: VnodeId,
        now: Timestamp,
        edit: impl FnOnce(&mut Status) -> Result<()>,
    ) -> Result<()> {
        check_time(now)?;
        let version = self.totals.version;
        self.update(dir, |status| {
            if !status.is_directory() {
                return Err(Error::NotDirectory);
            }
            if status.links == 0 {
                return Err(Error::NotFound);
            }
            (status.mtime, status.ctime, status.data_version) = (now, now, version);
            edit(status)
        })
    }
}

pub(super) fn add_link(status: &mut Status) -> Result<()> {
    if status.links >= LINK_MAX {
        return Err(Error::TooManyLinks);
    }
    status.links += 1;
    Ok(())
}

pub(super) fn count_entry(dir: &mut Status, file_type: FileType) -> Result<()> {
    dir.size += 1;
    if file_type == FileType::Directory {
        add_link(dir)?;
    }
    Ok(())
}

pub(super) fn discount_entry(dir: &mut Status, file_type: FileType) -> Result<()> {
    let links = u32::from(file_type == FileType::Directory);
    verify(dir.size > 0 && dir.links >= 2 + links, "a directory has more entries than it counts")?;
    dir.size -= 1;
    dir.links -= links;
    Ok(())
}

pub(super) fn check_new(new: &NewVnode<'_>) -> Result<()> {
    check_permissions(new.owner.permissions)?;
    if new.target.len() > TARGET_MAX {
        return Err(Error::NameTooLong);
    }
    if new.target.is_empty() == (new.file_type == FileType::Symlink) || new.target.contains(&0) {
        return Err(Error::Invalid("a symbolic link, and nothing else, has a target without NUL"));
    }
    Ok(())
}

pub(super) fn check_permissions(permissions: u16) -> Result<()> {
    (permissions <= 0o7777).then_some(()).ok_or(Error::Invalid("permissions have twelve bits"))
}

pub(super) fn check_time(time: Timestamp) -> Result<()> {
    time.is_valid().then_some(()).ok_or(Error::Invalid("a time has too many nanoseconds"))
}
