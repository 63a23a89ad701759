//! `sagafs mkmount`, `lsmount` and `rmmount`. None of them enters the mount point.

use crate::backend::{Intent, Target};
use crate::holders::Holders;
use crate::text::name::{escape, put_json, show};
use crate::text::output;
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{self, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags, XattrFlags};
use rustix::io::Errno;
use rustix::mount::{self, OpenTreeFlags, UnmountFlags};
use sagafs_core::format::{MountLink, FILESET_NAME_MAX, MOUNT_POINT_XATTR, STATFS_MAGIC};
use serde_json::json;
use std::ffi::OsStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

/// Make a directory that mounts a fileset when it is entered
///
/// In a replica, #NAME leads to NAME.readonly if that exists. %NAME always leads to NAME. The
/// fileset is one of the aggregate that holds DIR.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs mkmount /mnt/home/alice alice
  sagafs mkmount /mnt/home/alice/OldFiles alice.backup
  sagafs mkmount /mnt/site/edit %site")]
pub struct MakeMount {
    /// The mount point to make, in a mounted fileset
    dir: PathBuf,
    /// The fileset, as #NAME or %NAME; a bare NAME means #NAME
    #[arg(value_parser = parse_link)]
    name: String,
    /// Print the result as JSON, as `sagafs lsmount` would
    #[arg(long)]
    json: bool,
}

fn parse_link(text: &str) -> Result<String, String> {
    let link = if text.starts_with(['#', '%']) { text.into() } else { format!("#{text}") };
    match MountLink::decode(link.as_bytes()) {
        Ok(_) => Ok(link),
        Err(sagafs_core::Error::NameTooLong) => {
            Err(format!("a fileset's name has at most {FILESET_NAME_MAX} bytes"))
        }
        Err(cause) => Err(cause.to_string()),
    }
}

impl MakeMount {
    pub fn run(self) -> Result<()> {
        let entry = Entry::at(&self.dir)?;
        let failed = |errno| entry.failure("make", errno);
        fs::mkdirat(&entry.parent, entry.name, Mode::from_raw_mode(0o755)).map_err(failed)?;
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let marked = fs::openat(&entry.parent, entry.name, flags, Mode::empty()).and_then(|dir| {
            fs::fsetxattr(&dir, MOUNT_POINT_XATTR, self.name.as_bytes(), XattrFlags::CREATE)
        });
        if let Err(errno) = marked {
            let _ = fs::unlinkat(&entry.parent, entry.name, AtFlags::REMOVEDIR);
            return Err(failed(errno));
        }
        fs::fsync(&entry.parent).map_err(failed)?;

        let name = &self.name[1..];
        let aggregate = Target::from(parent_of(&self.dir)).open(Intent::Read)?;
        if aggregate.fileset(name.as_bytes())?.is_none() {
            output::warn(format_args!("the mount point is made, but there is no fileset {name}"));
        }
        entry.warn_if_exported();
        match self.json {
            true => ListMount { dir: self.dir, json: true }.run(),
            false => Ok(()),
        }
    }
}

/// Show which fileset a mount point names
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs lsmount /mnt/home/alice
  sagafs lsmount --json /mnt/home/alice")]
pub struct ListMount {
    /// The mount point
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl ListMount {
    pub fn run(self) -> Result<()> {
        let entry = Entry::at(&self.dir)?;
        let value = entry.link(&entry.uncovered()?)?;
        let link = MountLink::decode(&value)
            .map_err(|cause| anyhow!("{} is malformed: {cause}", show(&self.dir)))?;
        if !self.json {
            return output::line(escape(&value));
        }
        let mut report = json!({
            "link": escape(&value),
            "fileset": escape(link.name),
            "prefers_replica": link.prefers_replica,
            "mounted": entry.is_covered()?,
        });
        put_json(&mut report, "path", self.dir.as_os_str().as_encoded_bytes());
        output::json(&report)
    }
}

/// Remove a mount point, and leave its fileset as it is
///
/// If the fileset is mounted there it is unmounted, which fails while it is in use.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs rmmount /mnt/home/alice")]
pub struct RemoveMount {
    /// The mount point
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl RemoveMount {
    pub fn run(self) -> Result<()> {
        let entry = Entry::at(&self.dir)?;
        let failed = |errno| entry.failure("remove", errno);
        let (uncovered, path) = (entry.uncovered()?, entry.path_in(&entry.parent));
        let link = entry.link(&uncovered)?;
        if entry.is_covered()? {
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            if !is_sagafs(&fs::open(&path, flags, Mode::empty()).map_err(failed)?) {
                bail!("another filesystem is mounted on {}; unmount it first", show(&self.dir));
            }
            entry.unmount(UnmountFlags::empty()).map_err(failed)?;
        }
        fs::lremovexattr(entry.path_in(&uncovered), MOUNT_POINT_XATTR).map_err(failed)?;
        // Until now it could be entered again. Whoever did keeps what they have open.
        if entry.is_covered()? {
            entry.unmount(UnmountFlags::DETACH).map_err(failed)?;
        }
        if let Err(errno) = fs::unlinkat(&entry.parent, entry.name, AtFlags::REMOVEDIR) {
            fs::lsetxattr(entry.path_in(&uncovered), MOUNT_POINT_XATTR, &link, XattrFlags::CREATE)
                .with_context(|| format!("{}; it is a plain directory now", failed(errno)))?;
            if errno == Errno::PERM {
                bail!("cannot remove {}: a guard or chattr keeps it", show(&self.dir));
            }
            return Err(failed(errno));
        }
        entry.warn_if_exported();
        fs::fsync(&entry.parent).map_err(failed)?;
        if !self.json {
            return Ok(());
        }
        let mut report = json!({});
        put_json(&mut report, "path", self.dir.as_os_str().as_encoded_bytes());
        output::json(&report)
    }
}

/// Whether `mkmount` made `path`, whatever is mounted on it.
pub fn is_mount_point(path: &Path) -> bool {
    Entry::at(path).and_then(|entry| entry.check_mount_point(&entry.uncovered()?)).is_ok()
}

/// A name in a directory of a mounted fileset.
struct Entry<'a> {
    path: &'a Path,
    parent: OwnedFd,
    name: &'a OsStr,
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn is_sagafs(file: &OwnedFd) -> bool {
    fs::fstatfs(file).is_ok_and(|filesystem| filesystem.f_type as u32 == STATFS_MAGIC)
}

impl<'a> Entry<'a> {
    fn at(path: &'a Path) -> Result<Self> {
        let unnamed = || format!("{} does not end with a directory's own name", show(path));
        let name = path.file_name().with_context(unnamed)?;
        let parent = fs::open(parent_of(path), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
            .with_context(|| format!("cannot open {}", show(parent_of(path))))?;
        if !is_sagafs(&parent) {
            bail!("the parent of {} is not in a mounted sagafs fileset", show(path));
        }
        Ok(Self { path, parent, name })
    }

    /// A path by way of `parent`, for the calls that take no directory.
    fn path_in(&self, parent: &OwnedFd) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", parent.as_raw_fd())).join(self.name)
    }

    /// The parent, in a private copy of its mount on which nothing is mounted.
    fn uncovered(&self) -> Result<OwnedFd> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        match mount::open_tree(&self.parent, ".", flags) {
            Ok(copy) => Ok(copy),
            // An unbindable mount cannot be copied.
            Err(Errno::INVAL) if !self.is_covered()? => Ok(self.parent.try_clone()?),
            Err(Errno::INVAL) => bail!("cannot look under {}; unmount it first", show(self.path)),
            Err(errno) => Err(self.failure("read", errno)),
        }
    }

    fn has(&self, parent: &OwnedFd, attribute: StatxAttributes) -> Result<bool> {
        let flags = AtFlags::NO_AUTOMOUNT | AtFlags::SYMLINK_NOFOLLOW;
        let status = fs::statx(parent, self.name, flags, StatxFlags::empty());
        Ok(status.map_err(|errno| self.failure("read", errno))?.stx_attributes.contains(attribute))
    }

    fn is_covered(&self) -> Result<bool> {
        self.has(&self.parent, StatxAttributes::MOUNT_ROOT)
    }

    fn check_mount_point(&self, uncovered: &OwnedFd) -> Result<()> {
        if !self.has(uncovered, StatxAttributes::AUTOMOUNT)? {
            bail!("{} is not a mount point that `sagafs mkmount` made", show(self.path));
        }
        Ok(())
    }

    fn link(&self, uncovered: &OwnedFd) -> Result<Vec<u8>> {
        self.check_mount_point(uncovered)?;
        let mut value = [0; 1 + FILESET_NAME_MAX];
        match fs::lgetxattr(self.path_in(uncovered), MOUNT_POINT_XATTR, &mut value) {
            Ok(length) => Ok(value[..length].to_vec()),
            // Linux hides the attribute from the root of a user namespace.
            Err(Errno::NODATA) => Err(self.failure("read", Errno::PERM)),
            Err(errno) => Err(self.failure("read", errno)),
        }
    }

    fn unmount(&self, flags: UnmountFlags) -> rustix::io::Result<()> {
        match mount::unmount(self.path_in(&self.parent), flags | UnmountFlags::NOFOLLOW) {
            // It has just expired.
            Err(Errno::INVAL) if self.is_covered().is_ok_and(|covered| !covered) => Ok(()),
            outcome => outcome,
        }
    }

    fn warn_if_exported(&self) {
        if let Ok(parent) = parent_of(self.path).canonicalize() {
            super::export::warn_if_exported(&parent);
        }
    }

    fn failure(&self, verb: &str, errno: Errno) -> anyhow::Error {
        let reason = match errno {
            Errno::PERM => "this needs root; use sudo".into(),
            Errno::EXIST => "it exists already".into(),
            Errno::BUSY => format!("its fileset is in use there{}", Holders::of_mount(self.path)),
            _ => errno.to_string(),
        };
        anyhow!("cannot {verb} the mount point {}: {reason}", show(self.path))
    }
}
