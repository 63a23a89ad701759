//! A file or directory of a mounted fileset, and its ACLs.

use crate::backend;
use crate::text::name::show;
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{self, FileType, Mode, OFlags, Stat, XattrFlags};
use rustix::io::Errno;
use sagafs_core::acl::{Access, Acl, Cell, Site, ACL_MAX};
use sagafs_core::format::{AclKind, Owner};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

/// It is held by a descriptor, which needs no rights to it, and which no rename can redirect.
pub struct Object {
    file: OwnedFd,
    pub stat: Stat,
    /// For messages.
    pub name: String,
    pub local_cell: Cell,
}

pub fn kind_name(kind: AclKind) -> &'static str {
    match kind {
        AclKind::Object => "ACL",
        AclKind::InitialObject => "initial object ACL",
        AclKind::InitialContainer => "initial container ACL",
    }
}

impl Object {
    /// What the user named, which so may be reached through a symbolic link or a mount point.
    pub fn at(path: &Path) -> Result<Self> {
        let open = |flags| fs::open(path, flags | OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        // Only the first way mounts the fileset of a mount point.
        let file = open(OFlags::DIRECTORY).or_else(|_| open(OFlags::empty()));
        let file = file.with_context(|| format!("cannot open {}", show(path)))?;
        Self::new(file, show(path), Cell(backend::cell_of(path)?))
    }

    pub fn new(file: OwnedFd, name: String, local_cell: Cell) -> Result<Self> {
        let stat = fs::fstat(&file).with_context(|| format!("cannot open {name}"))?;
        Ok(Self { file, stat, name, local_cell })
    }

    pub fn is_directory(&self) -> bool {
        FileType::from_raw_mode(self.stat.st_mode) == FileType::Directory
    }

    pub fn can_have(&self, kind: AclKind) -> bool {
        kind == AclKind::Object || self.is_directory()
    }

    pub fn require(&self, kind: AclKind) -> Result<()> {
        if !self.can_have(kind) {
            bail!("{} is not a directory, so it has no {}", self.name, kind_name(kind));
        }
        Ok(())
    }

    /// The calls on attributes take no `O_PATH` descriptor.
    fn proc_path(&self) -> String {
        format!("/proc/self/fd/{}", self.file.as_raw_fd())
    }

    pub fn stored(&self, kind: AclKind) -> Result<Option<Acl>> {
        let mut value = [0; ACL_MAX];
        match fs::getxattr(self.proc_path(), kind.xattr(), &mut value) {
            Ok(length) => Acl::decode(&value[..length]).map(Some).map_err(|rule| {
                anyhow!("the {} of {} is malformed: {rule}", kind_name(kind), self.name)
            }),
            Err(Errno::NODATA) => Ok(None),
            Err(errno) => Err(self.failure("read", kind, errno)),
        }
    }

    /// The object ACL, or the one that the mode stands for.
    pub fn acl(&self) -> Result<Acl> {
        let mode = self.owner().permissions;
        let plain = || Acl::from_mode(self.local_cell, mode, self.is_directory());
        self.stored(AclKind::Object)?.map_or_else(|| plain().map_err(|it| anyhow!("{it}")), Ok)
    }

    /// Sets an ACL, or with `None` removes it.
    pub fn store(&self, kind: AclKind, acl: Option<&Acl>) -> Result<()> {
        let path = self.proc_path();
        let outcome = match acl {
            Some(acl) => fs::setxattr(path, kind.xattr(), acl.bytes(), XattrFlags::empty()),
            None => fs::removexattr(path, kind.xattr()),
        };
        match outcome {
            Err(Errno::NODATA) if acl.is_none() => Ok(()),
            outcome => outcome.map_err(|errno| self.failure("change", kind, errno)),
        }
    }

    fn owner(&self) -> Owner {
        let Stat { st_uid: uid, st_gid: gid, st_mode, .. } = self.stat;
        Owner { uid, gid, permissions: (st_mode & 0o7777) as u16 }
    }

    pub fn access<'a>(&self, site: &'a Site, acl: Option<&'a Acl>) -> Access<'a> {
        Access::of(site, acl, self.owner(), self.is_directory())
    }

    /// Whether `new` would give it away: a foreign owner's cell is that of the object ACL.
    pub fn changes_owner(&self, old: &Acl, new: Option<&Acl>) -> bool {
        let site = Site { cell: self.local_cell, administrators: None };
        let (old, new) = (self.access(&site, Some(old)), self.access(&site, new));
        (old.owner, old.group) != (new.owner, new.group)
    }

    fn failure(&self, verb: &str, kind: AclKind, errno: Errno) -> anyhow::Error {
        let reason = match errno {
            Errno::PERM | Errno::ACCESS if verb == "change" => {
                "that needs the control right, and a file that is not immutable or append-only"
                    .into()
            }
            Errno::OPNOTSUPP => "the loaded module is older than this program; upgrade it".into(),
            Errno::NOENT => "/proc is not mounted".into(),
            _ => errno.to_string(),
        };
        anyhow!("cannot {verb} the {} of {}: {reason}", kind_name(kind), self.name)
    }
}
