// SPDX-License-Identifier: GPL-2.0

//! What the present allows a recovered copy. It lets in nobody whom the present one keeps out.

use crate::host::{entries, open_beneath};
use anyhow::Result;
use rustix::fs::{self, AtFlags, FileType, OFlags, Stat, StatxFlags};
use rustix::io::Errno;
use sagafs_core::format::{AclKind, XATTR_VALUE_MAX};
use std::cell::OnceCell;
use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

/// A file's number and time of birth, which it has in every clone and under every name.
type Identity = (u64, i64, u32);

/// What a path leads to now.
pub enum Namesake {
    Absent,
    /// It cannot be looked at, and so counts as closed.
    Unknown,
    Found(OwnedFd),
}

impl Namesake {
    pub fn at(directory: impl AsFd, path: &[u8]) -> Self {
        let found = match path {
            b"" => rustix::io::fcntl_dupfd_cloexec(directory, 0),
            _ => open_beneath(directory, path, OFlags::PATH | OFlags::NOFOLLOW),
        };
        match found {
            Ok(found) => Self::Found(found),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Self::Absent,
            Err(_) => Self::Unknown,
        }
    }

    pub fn child(&self, name: &[u8]) -> Self {
        match self {
            Self::Found(directory) => Self::at(directory, name),
            Self::Absent => Self::Absent,
            Self::Unknown => Self::Unknown,
        }
    }
}

/// How much of its source's rights a copy gets.
#[derive(Clone, Copy)]
pub struct Bound {
    /// The bits of the mode that may stay.
    pub mode: u32,
    pub keeps_acl: bool,
    /// Else it is the caller's, as an owner can always open a file.
    pub keeps_owner: bool,
}

impl Bound {
    const ALL: Self = Self { mode: !0, keeps_acl: true, keeps_owner: true };
    pub const OWNER_ALONE: Self = Self { mode: !0o77, keeps_acl: false, keeps_owner: true };
    const CALLER_ALONE: Self = Self { keeps_owner: false, ..Self::OWNER_ALONE };

    pub fn and(self, other: Self) -> Self {
        Self {
            mode: self.mode & other.mode,
            keeps_acl: self.keeps_acl && other.keeps_acl,
            keeps_owner: self.keeps_owner && other.keeps_owner,
        }
    }
}

/// What decides who may open a file.
struct Protection {
    status: Stat,
    acl: Option<Vec<u8>>,
}

impl Protection {
    fn of(file: &OwnedFd) -> Result<Self> {
        let (status, name) = (fs::fstat(file)?, AclKind::Object.xattr());
        let mut value = vec![0; XATTR_VALUE_MAX];
        let length = match fs::fgetxattr(file, name, &mut value[..]) {
            // A descriptor of `O_PATH` gives attributes only by its name.
            Err(Errno::BADF) => {
                fs::getxattr(format!("/proc/self/fd/{}", file.as_raw_fd()), name, &mut value[..])
            }
            length => length,
        };
        let acl = match length {
            Err(Errno::NODATA | Errno::NOTSUP) => None,
            length => Some(value[..length?].to_vec()),
        };
        Ok(Self { status, acl })
    }

    fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.status.st_mode)
    }

    fn is_open_to_all(&self) -> bool {
        let needed = if self.kind().is_dir() { 0o55 } else { 0o44 };
        self.acl.is_none() && self.status.st_mode & needed == needed
    }

    /// For a copy of `then`, which this has succeeded.
    fn bound(&self, then: &Self) -> Bound {
        let (old, new) = (&then.status, &self.status);
        let is_same_owner = old.st_uid == new.st_uid;
        let keeps_owner = is_same_owner || self.is_open_to_all();
        let set_id = if then.kind().is_dir() { 0 } else { 0o6000 };
        let mut mode = new.st_mode | !(set_id | 0o77);
        if !is_same_owner || old.st_gid != new.st_gid {
            // Anyone may have changed class, so each gets what both classes have.
            mode &= !(set_id | 0o77) | ((mode & (mode >> 3) & 0o7) * 0o11);
        }
        let bound = Bound { mode, keeps_acl: true, keeps_owner };
        let is_alike = self.acl == then.acl && (self.acl.is_none() || old.st_gid == new.st_gid);
        match keeps_owner && (is_alike || self.is_open_to_all()) {
            true => bound,
            false => bound.and(Bound::OWNER_ALONE),
        }
    }
}

fn identity(file: &OwnedFd) -> Result<Identity> {
    let found = fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::BTIME)?;
    Ok((found.stx_ino, found.stx_btime.tv_sec, found.stx_btime.tv_nsec))
}

/// The file or tree that is recovered, as it is now.
pub struct Present {
    pub top: Namesake,
    /// What in the tree is closed to anyone, with its owner. It is gathered at the first entry that
    /// has lost its name.
    closed: OnceCell<HashMap<Identity, u32>>,
}

impl Present {
    pub fn new(top: Namesake) -> Self {
        Self { top, closed: OnceCell::new() }
    }

    /// For a copy of `source`, whose name `namesake` has now.
    pub fn bound(&self, source: &OwnedFd, namesake: &Namesake) -> Bound {
        self.try_bound(source, namesake).unwrap_or(Bound::CALLER_ALONE)
    }

    fn try_bound(&self, source: &OwnedFd, namesake: &Namesake) -> Result<Bound> {
        if FileType::from_raw_mode(fs::fstat(source)?.st_mode).is_symlink() {
            return Ok(Bound::ALL);
        }
        let own = identity(source)?;
        let (by_name, has_stayed) = match namesake {
            Namesake::Absent => (Bound::ALL, false),
            Namesake::Unknown => return Ok(Bound::CALLER_ALONE),
            Namesake::Found(now) => {
                (Protection::of(now)?.bound(&Protection::of(source)?), identity(now)? == own)
            }
        };
        if has_stayed {
            return Ok(by_name);
        }
        Ok(match self.closed.get_or_init(|| self.gather()).get(&own) {
            None => by_name,
            Some(&owner) if owner == fs::fstat(source)?.st_uid => by_name.and(Bound::OWNER_ALONE),
            Some(_) => by_name.and(Bound::CALLER_ALONE),
        })
    }

    /// What the caller cannot reach is passed over: the module refuses them its past too.
    fn gather(&self) -> HashMap<Identity, u32> {
        let mut closed = HashMap::new();
        let Namesake::Found(top) = &self.top else { return closed };
        let list = |directory: &OwnedFd, is_open: bool| {
            let directory = open_beneath(directory, b".", OFlags::DIRECTORY).ok()?;
            Some((entries(&directory).ok()?.into_iter(), directory, is_open))
        };
        // The top's own rights bound the top of the copy.
        let mut levels = Vec::from_iter(list(top, true));
        while let Some((rest, directory, is_open)) = levels.last_mut() {
            let Some(entry) = rest.next() else {
                levels.pop();
                continue;
            };
            let Namesake::Found(file) = Namesake::at(&*directory, &entry.name) else { continue };
            let is_open = *is_open && Protection::of(&file).is_ok_and(|it| it.is_open_to_all());
            if !is_open {
                closed.extend(identity(&file).ok().zip(fs::fstat(&file).ok().map(|it| it.st_uid)));
            }
            if entry.kind.is_dir() {
                levels.extend(list(&file, is_open));
            }
        }
        closed
    }
}
