//! The model's directories.

use super::{Fileset, Refusal, Vnode, INVALID};
use sagafs_core::format::{DeviceNumber, Entry, FileType, Rename, Status, Timestamp, VnodeId};
use sagafs_core::format::{FIRST_ENTRY_OFFSET, NAME_MAX, TARGET_MAX};
use sagafs_core::{Error, FileFlags, NewVnode, RenameMode};

type Name<'a> = (VnodeId, &'a [u8]);

impl Fileset {
    /// What `name` stands for. It must be possible in a directory that was not removed.
    fn resolve(&self, (dir, name): Name<'_>, refusal: &mut Refusal) -> Option<Entry> {
        refusal.add(name.len() > NAME_MAX, Error::NameTooLong);
        let reserved = matches!(name, b"" | b"." | b"..");
        refusal.add(reserved || name.contains(&0) || name.contains(&b'/'), INVALID);
        let dir = self.find(dir, refusal)?;
        refusal.add(!dir.status.is_directory(), Error::NotDirectory);
        refusal.add(dir.status.is_directory() && dir.status.links == 0, Error::NotFound);
        dir.entries.get(name).copied()
    }

    fn check_absent(&self, name: Name<'_>, refusal: &mut Refusal) {
        let taken = self.resolve(name, refusal).is_some();
        refusal.add(taken, Error::Exists);
    }

    fn check_removable(&self, entry: Entry, as_directory: bool, refusal: &mut Refusal) {
        let is_directory = entry.file_type == FileType::Directory;
        refusal.add(is_directory && !as_directory, Error::IsDirectory);
        refusal.add(!is_directory && as_directory, Error::NotDirectory);
        let has_entries = !self.vnodes[&entry.vnode].entries.is_empty();
        refusal.add(as_directory && has_entries, Error::NotEmpty);
    }

    fn contains(&self, top: VnodeId, dir: VnodeId) -> bool {
        let mut below = self.vnodes[&top].entries.values();
        top == dir
            || below.any(|entry| {
                entry.file_type == FileType::Directory && self.contains(entry.vnode, dir)
            })
    }

    /// Points `name` at `vnode`, or removes it. A name that exists keeps its offset.
    fn set_entry(&mut self, (dir, name): Name<'_>, vnode: Option<VnodeId>, now: Timestamp) {
        let named = vnode.map(|vnode| (vnode, self.vnodes[&vnode].status.file_type));
        let Vnode { status, entries, .. } = self.touch(dir);
        let old = entries.remove(name);
        if let Some((vnode, file_type)) = named {
            let offset = old.map_or(status.next_offset, |old| old.offset);
            status.next_offset += u64::from(old.is_none());
            entries.insert(name.to_vec(), Entry { vnode, file_type, offset });
        }
        let directories = entries.values().filter(|entry| entry.file_type == FileType::Directory);
        (status.size, status.links) = (entries.len() as u64, 2 + directories.count() as u32);
        (status.mtime, status.ctime, status.data_version) = (now, now, status.fileset_version);
    }

    fn drop_link(&mut self, vnode: VnodeId, now: Timestamp) {
        let status = &mut self.touch(vnode).status;
        status.links = if status.is_directory() { 0 } else { status.links - 1 };
        status.ctime = now;
    }

    fn move_to(&mut self, vnode: VnodeId, name: Name<'_>, now: Timestamp) {
        let status = &mut self.touch(vnode).status;
        (status.parent, status.ctime) = (name.0, now);
        self.set_entry(name, Some(vnode), now);
    }

    pub(super) fn create(
        &mut self,
        dir: VnodeId,
        name: Option<&[u8]>,
        new: &NewVnode<'_>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let NewVnode { file_type, owner, device, target } = *new;
        let mut refusal = Refusal::default();
        refusal.check_time(now);
        refusal.add(owner.permissions > 0o7777 || target.contains(&0), INVALID);
        refusal.add(target.is_empty() == (file_type == FileType::Symlink), INVALID);
        refusal.add(target.len() > TARGET_MAX, Error::NameTooLong);
        if let Some(name) = name {
            self.check_absent((dir, name), &mut refusal);
        } else {
            refusal.add(file_type != FileType::Regular, INVALID);
            let other = self.find(dir, &mut refusal).is_some_and(|dir| !dir.status.is_directory());
            refusal.add(other, Error::NotDirectory);
        }
        refusal.finish()?;

        let is_directory = file_type == FileType::Directory;
        let passed_on = [
            FileFlags::NO_DUMP,
            FileFlags::NO_ATIME,
            FileFlags::SYNC,
            FileFlags::DIRECTORY_SYNC,
            FileFlags::STREAM,
        ];
        let passed_on = passed_on.into_iter().filter(|&flag| {
            (is_directory || (file_type == FileType::Regular && flag != FileFlags::DIRECTORY_SYNC))
                && self.vnodes[&dir].status.flags.has(flag)
        });
        let status = Status {
            file_type,
            permissions: owner.permissions,
            trimming: false,
            overhangs: false,
            cut: false,
            flags: passed_on.fold(FileFlags::default(), FileFlags::with),
            detached: false,
            uid: owner.uid,
            gid: owner.gid,
            links: u32::from(name.is_some()) + u32::from(is_directory),
            size: target.len() as u64,
            stored_bytes: 0,
            uniquifier: 0,
            data_version: self.version,
            fileset_version: self.version,
            parent: dir,
            btime: now,
            atime: now,
            mtime: now,
            ctime: now,
            device: if file_type.is_device() { device } else { DeviceNumber::default() },
            next_offset: if is_directory { FIRST_ENTRY_OFFSET } else { 0 },
        };
        let vnode = self.next_vnode;
        self.next_vnode.0 += 1;
        self.vnodes.insert(vnode, Vnode::new(status, target));
        if let Some(name) = name {
            self.set_entry((dir, name), Some(vnode), now);
        }
        Ok(())
    }

    pub(super) fn link(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        vnode: VnodeId,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        refusal.check_time(now);
        self.check_absent((dir, name), &mut refusal);
        let status = self.find(vnode, &mut refusal).map(|vnode| vnode.status);
        refusal.add(status.is_some_and(|status| status.is_directory()), Error::IsDirectory);
        refusal.finish()?;

        self.touch(vnode).status.links += 1;
        self.move_to(vnode, (dir, name), now);
        Ok(())
    }

    pub(super) fn unlink(
        &mut self,
        dir: VnodeId,
        name: &[u8],
        directory: bool,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        refusal.check_time(now);
        let Some(entry) = self.resolve((dir, name), &mut refusal) else {
            refusal.add(true, Error::NotFound);
            return Err(refusal);
        };
        self.check_removable(entry, directory, &mut refusal);
        refusal.finish()?;

        self.set_entry((dir, name), None, now);
        self.drop_link(entry.vnode, now);
        Ok(())
    }

    pub(super) fn rename(&mut self, rename: &Rename<'_>) -> Result<(), Refusal> {
        let &Rename { from, to, mode, labels, now, .. } = rename;
        let exchange = mode == RenameMode::Exchange;
        let keeps =
            matches!(mode, RenameMode::NoReplace | RenameMode::Whiteout { replace: false, .. });
        let mut refusal = Refusal::default();
        let (source, target) = (self.resolve(from, &mut refusal), self.resolve(to, &mut refusal));
        refusal.add(source.is_none() || (exchange && target.is_none()), Error::NotFound);
        refusal.add(keeps && target.is_some(), Error::Exists);
        refusal.check_time(now);
        let Some(source) = source.filter(|source| target.map(|t| t.vnode) != Some(source.vnode))
        else {
            return refusal.finish();
        };
        refusal.add(self.contains(source.vnode, to.0), INVALID);
        match target {
            Some(target) if exchange => refusal.add(self.contains(target.vnode, from.0), INVALID),
            Some(target) => {
                self.check_removable(target, source.file_type == FileType::Directory, &mut refusal)
            }
            None => {}
        }
        refusal.finish()?;

        if !exchange {
            self.set_entry(from, None, now);
        }
        self.move_to(source.vnode, to, now);
        match target {
            Some(target) if exchange => self.move_to(target.vnode, from, now),
            Some(target) => self.drop_link(target.vnode, now),
            None => {}
        }
        let RenameMode::Whiteout { owner, .. } = mode else { return Ok(()) };
        let device = DeviceNumber::default();
        let whiteout = NewVnode { file_type: FileType::CharDevice, owner, device, target: &[] };
        self.create(from.0, Some(from.1), &whiteout, now)?;
        self.label_newest(labels);
        Ok(())
    }
}
