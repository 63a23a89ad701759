//! The reference filesystem: maps in memory, with no disk, no space and no faults.
//!
//! Copies share their vnodes, so a run keeps every state that it went through. Where several
//! errors apply to a call, the model lists them all and the core may give any.

mod acls;
mod data;
mod filesets;
mod names;

pub use data::Stored;
pub use filesets::{administer, put};

use sagafs_core::acl::{Acl, Cell};
use sagafs_core::format::{Attributes, Change, Entry, FileType, Status, Timestamp, VnodeId};
use sagafs_core::format::{
    Move, Rename, Role, SecurityLabels, Settings, FILE_SIZE_MAX, NAME_MAX, XATTR_VALUE_MAX,
};
use sagafs_core::{Error, XattrMode};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Stands for [`Error::Invalid`] with any reason.
pub const INVALID: Error = Error::Invalid("");

/// Every error that would be a right answer.
#[derive(Debug, Default)]
pub struct Refusal(Vec<Error>);

impl Refusal {
    /// Whether `error` is one of them.
    pub fn allows(&self, error: Error) -> bool {
        self.0.iter().any(|own| std::mem::discriminant(own) == std::mem::discriminant(&error))
    }

    /// Makes `error` a right answer, if it `applies`.
    pub fn add(&mut self, applies: bool, error: Error) {
        self.0.extend(applies.then_some(error));
    }

    fn check_time(&mut self, time: Timestamp) {
        self.add(time.nanoseconds >= 1_000_000_000, INVALID);
    }

    /// Fails if any error applies.
    pub fn finish(self) -> Result<(), Self> {
        self.0.is_empty().then_some(()).ok_or(self)
    }
}

/// A file of any type.
#[derive(Clone)]
pub struct Vnode {
    /// Its uniquifier is 0 unless the core told it to the caller.
    pub status: Status,
    /// Directories only.
    pub entries: BTreeMap<Vec<u8>, Entry>,
    /// Symbolic links only.
    pub target: Vec<u8>,
    /// By kind, as they are stored.
    pub acls: [Option<Arc<[u8]>>; 3],
    /// By name.
    pub xattrs: BTreeMap<Vec<u8>, Arc<[u8]>>,
    /// Regular files only. The others are zeros.
    pub blocks: BTreeMap<u64, Stored>,
    /// The blocks of zeros for which space is held, also past the end.
    pub unwritten: BTreeSet<u64>,
}

/// One fileset.
#[derive(Clone)]
pub struct Fileset {
    /// Unique in the aggregate.
    pub name: Vec<u8>,
    /// Whether it is a clone, and of which kind.
    pub role: Role,
    /// The fileset's limits.
    pub settings: Settings,
    /// How many changes it has seen.
    pub version: u64,
    /// Orphans included.
    pub vnodes: BTreeMap<VnodeId, Arc<Vnode>>,
    /// The number that the next vnode gets.
    pub next_vnode: VnodeId,
}

/// The filesets of an aggregate, in the order of their names.
pub type Model = Vec<Arc<Fileset>>;

impl Fileset {
    /// An empty fileset whose root has this status.
    pub fn new(name: &[u8], root: Status) -> Self {
        let vnodes = BTreeMap::from([(VnodeId::ROOT, Vnode::new(root, &[]))]);
        let (name, role, settings) = (name.to_vec(), Role::ReadWrite, Settings::default());
        Self { name, role, settings, version: 0, vnodes, next_vnode: VnodeId(VnodeId::ROOT.0 + 1) }
    }

    /// The fileset after `change`. `data` is what the blocks of an attachment hold.
    pub fn after(&self, change: &Change<'_>, data: &[u8]) -> Result<Self, Refusal> {
        let mut next = self.clone();
        next.version += 1;
        match *change {
            Change::Create { dir, name, new, cell, labels, now, .. } => {
                next.create(dir, name, &new, now)?;
                next.label_newest(labels);
                cell.map_or(Ok(()), |cell| next.inherit(Cell(cell)))
            }
            Change::Link { dir, name, vnode, now } => next.link(dir, name, vnode, now),
            Change::Unlink { dir, name, directory, now } => next.unlink(dir, name, directory, now),
            Change::Rename(rename) => next.rename(&rename),
            Change::Moves { moves, dir, token, now } => next.move_all(moves, dir, token, now),
            Change::SetAttributes { vnode, attributes } => next.set_attributes(vnode, attributes),
            Change::SetXattr { vnode, name, value, mode, now } => {
                next.set_xattr(vnode, name, value, mode, now)
            }
            Change::SetAcls { vnode, acls, permissions, now } => {
                next.set_acls(vnode, acls, permissions, now)
            }
            Change::Attach(attach) => next.attach(attach.vnode, attach.first, data, attach.size),
            Change::Inline { vnode, block, bytes } => next.inline(vnode, block, bytes),
            Change::Punch { vnode, first, blocks } => next.punch(vnode, first..first + blocks),
            Change::Preallocate { vnode, first, blocks } => {
                next.preallocate(vnode, first..first + u64::from(blocks))
            }
            Change::Share(_) => unreachable!("the model has no addresses; see `after_sharing`"),
        }?;
        Ok(next)
    }

    /// The vnode, to be changed by the present version.
    pub fn touch(&mut self, id: VnodeId) -> &mut Vnode {
        let vnode = Arc::make_mut(self.vnodes.get_mut(&id).expect("it was looked up"));
        vnode.status.fileset_version = self.version;
        vnode
    }

    fn find(&self, id: VnodeId, refusal: &mut Refusal) -> Option<&Vnode> {
        refusal.add(!self.vnodes.contains_key(&id), Error::Stale);
        self.vnodes.get(&id).map(|vnode| &**vnode)
    }

    fn check_regular(&self, id: VnodeId, refusal: &mut Refusal) {
        match self.find(id, refusal).map(|vnode| vnode.status.file_type) {
            Some(FileType::Regular) | None => {}
            Some(FileType::Directory) => refusal.add(true, Error::IsDirectory),
            Some(_) => refusal.add(true, INVALID),
        }
    }

    fn move_all(
        &mut self,
        moves: &[u8],
        dir: VnodeId,
        token: Option<&[u8]>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        refusal.check_time(now);
        let is_other = self.find(dir, &mut refusal).is_some_and(|dir| !dir.status.is_directory());
        refusal.add(is_other, Error::NotDirectory);
        refusal.finish()?;
        token.map_or(Ok(()), |token| {
            self.set_xattr(dir, token, Some(&[]), XattrMode::Create, now)
        })?;
        let mut all = Vec::new();
        Move::each(moves, |one| {
            all.push(one);
            Ok(())
        })
        .expect("a list of moves decodes");
        all.into_iter().try_for_each(|Move { from, to }| match to {
            Some(to) => self.rename(&Rename::replacing(from, to, now)),
            None => self.unlink(from.0, from.1, false, now),
        })
    }

    fn set_attributes(&mut self, id: VnodeId, attributes: Attributes) -> Result<(), Refusal> {
        let Attributes { permissions, uid, gid, size, atime, mtime, ctime, flags } = attributes;
        let mut refusal = Refusal::default();
        self.find(id, &mut refusal);
        refusal.add(permissions > Some(0o7777), INVALID);
        refusal.add(size > Some(FILE_SIZE_MAX), Error::FileTooLarge);
        [atime, mtime, ctime].into_iter().flatten().for_each(|time| refusal.check_time(time));
        if size.is_some() {
            self.check_regular(id, &mut refusal);
        }
        refusal.finish()?;

        let vnode = self.touch(id);
        if let Some(size) = size {
            vnode.truncate(size);
        }
        let status = &mut vnode.status;
        status.permissions = permissions.unwrap_or(status.permissions);
        status.uid = uid.unwrap_or(status.uid);
        status.gid = gid.unwrap_or(status.gid);
        status.atime = atime.unwrap_or(status.atime);
        status.mtime = mtime.unwrap_or(status.mtime);
        status.ctime = ctime.unwrap_or(status.ctime);
        status.flags = flags.unwrap_or(status.flags);
        Ok(())
    }

    /// Gives the vnode that was just made its security labels.
    fn label_newest(&mut self, labels: &[u8]) {
        let id = VnodeId(self.next_vnode.0 - 1);
        let xattrs = &mut self.touch(id).xattrs;
        SecurityLabels::each(labels, id, |name, value| {
            xattrs.insert(name.to_vec(), value.into());
            Ok(())
        })
        .expect("a list of labels decodes");
    }

    fn set_xattr(
        &mut self,
        id: VnodeId,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::default();
        refusal.check_time(now);
        refusal.add(name.len() > NAME_MAX, Error::NameTooLong);
        refusal.add(name.is_empty() || name.contains(&0), INVALID);
        refusal.add(value.map(<[u8]>::len) > Some(XATTR_VALUE_MAX), Error::ValueTooLarge);
        if let Some(vnode) = self.find(id, &mut refusal) {
            let exists = vnode.xattrs.contains_key(name);
            let needed = mode == XattrMode::Replace || value.is_none();
            refusal.add(exists && mode == XattrMode::Create, Error::Exists);
            refusal.add(!exists && needed, Error::NoAttribute);
        }
        refusal.finish()?;

        let vnode = self.touch(id);
        vnode.status.ctime = now;
        match value {
            Some(value) => vnode.xattrs.insert(name.to_vec(), value.into()),
            None => vnode.xattrs.remove(name),
        };
        Ok(())
    }
}

impl Vnode {
    /// Its object ACL, with its mode. Making it takes the core's memory, which a run can deny.
    pub fn shown_acl(&self) -> Result<Option<Acl>, Error> {
        let (mode, directory) = (self.status.permissions, self.status.is_directory());
        self.acls[0]
            .as_ref()
            .map(|bytes| Acl::decode(bytes)?.with_mode(mode, directory))
            .transpose()
    }

    fn new(status: Status, target: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            status,
            entries: BTreeMap::new(),
            target: target.to_vec(),
            acls: Default::default(),
            xattrs: BTreeMap::new(),
            blocks: BTreeMap::new(),
            unwritten: BTreeSet::new(),
        })
    }
}
