//! An aggregate to administer. A command sees a [`Backend`], and so is the same whether that is
//! [`mounted`] and reached by ioctl, or [`offline`] and run by the core in this process.

mod file;
mod handle;
mod mounted;
mod offline;
mod uapi;

pub use file::{Condition, Move, Past, Refused, SagaFile, TOKEN_MAX};
pub use handle::{Exporting, Handle, Purpose};

use crate::disk::{is_disk, mounts};
use crate::text::name::{escape, show};
use crate::text::output;
use anyhow::{anyhow, bail, Context, Result};
use mounted::Mounted;
use offline::Offline;
use sagafs_core::fileset::{Dropped, DroppedBy};
use sagafs_core::format::{FilesetId, Role, Settings, VnodeId};
use sagafs_core::{Error, Finding, Operation, Report, Scrub};
use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;

/// What one ioctl takes.
pub const OPERATIONS_MAX: usize = uapi::OPERATIONS_MAX as usize;

/// What can be asked of an aggregate. Long work is done in steps.
pub trait Backend {
    fn status(&self) -> Result<Status>;
    /// In the order of their ids.
    fn filesets(&self) -> Result<Vec<Fileset>> {
        self.list(false)
    }
    /// Likewise. Those that are deleted and not yet freed have no names.
    fn list(&self, with_deleted: bool) -> Result<Vec<Fileset>>;
    /// The blocks that a fileset has let go of, or would.
    fn dropped(&self, fileset: FilesetId, which: DroppedBy) -> Result<Vec<Dropped>>;
    fn fileset(&self, name: &[u8]) -> Result<Option<Fileset>>;
    /// `fileset` with the data that its users have written, and that is only in memory, counted.
    fn settled(&self, fileset: Fileset) -> Result<Fileset> {
        Ok(fileset)
    }
    /// Applies all of up to [`OPERATIONS_MAX`] operations, or none. The names must be valid.
    fn administer(&self, operations: &[Operation<'_>]) -> Result<()>;
    /// Frees some of the deleted filesets. Returns whether there is more to do.
    fn reap_step(&self) -> Result<bool>;
    /// Gains up to `wanted` segments. Returns how many it emptied: 0 once none is worth it.
    fn clean(&self, wanted: u64) -> Result<u64>;
    /// Returns the segments before and after.
    fn grow(&self) -> Result<(u64, u64)>;
    fn scrub_step(&self, scrub: &mut Scrub) -> Result<Option<Finding>>;
    /// A path from the fileset's root, if one can be found.
    fn path_of(&self, fileset: FilesetId, vnode: VnodeId) -> Option<Vec<u8>>;
    /// Returns the number of a handle, and what it reads. [`Handle`] wraps this and the next three.
    fn open(&self, name: &[u8], purpose: Purpose) -> Result<(u64, Fileset)>;
    fn release(&self, handle: u64);
    /// Returns how much of `batch` it filled, and whether that is the last.
    fn export(&self, export: &mut Exporting, batch: &mut [u8]) -> Result<(usize, bool)>;
    fn import(&self, handle: u64, batch: &[u8]) -> Result<()>;
    /// Whether this process writes to the disk, so that nothing goes on once it has ended.
    fn is_sole_writer(&self) -> bool;
    /// Follows the last change, and reports a failure to make it final.
    fn close(&self) -> Result<()>;

    /// Closes it after a change to its filesets. The deleted ones are freed first if `wait` says so,
    /// or if no module will do that in the background.
    fn finish(&self, wait: bool) -> Result<()> {
        if wait || self.is_sole_writer() {
            let progress = output::count_progress("steps of freeing");
            while self.reap_step()? {
                progress.inc(1);
            }
        }
        self.close()
    }
}

/// The state of an aggregate.
pub struct Status {
    pub uuid: [u8; 16],
    pub cell: [u8; 16],
    pub label: Vec<u8>,
    /// In seconds since 1970.
    pub created: i64,
    pub mounted: bool,
    pub journal_damaged: bool,
    pub report: Report,
}

/// The state of a fileset.
#[derive(Clone)]
pub struct Fileset {
    pub id: FilesetId,
    pub name: Vec<u8>,
    /// Damage was found in it, and fsck has not run since.
    pub damaged: bool,
    /// It is read-only, and fsck has cut something out of it.
    pub cut: bool,
    /// In seconds since 1970.
    pub created: i64,
    pub version: u64,
    pub vnodes: u64,
    pub next_vnode: VnodeId,
    pub public_id: u64,
    pub clone_of: u64,
    pub role: Role,
    pub inconsistent: bool,
    pub mounted: bool,
    /// A user has one of its files open as a part of the past.
    pub is_being_read: bool,
    pub visible: u64,
    pub allocated: u64,
    pub settings: Settings,
    pub uuid: [u8; 16],
    /// The content that it descends from, which may be hidden.
    pub origin: Option<FilesetId>,
    /// Of a read-only fileset. It is higher for a later one, and the same for those of one instant.
    pub generation: u64,
    /// Orders the clones of one fileset, also those that were made on another aggregate.
    pub sequence: u64,
}

impl Fileset {
    /// Whether it has all that was put into it, as far as is known.
    pub fn is_sound(&self) -> bool {
        !self.damaged && !self.cut
    }

    /// Makes a list of operations fail if its name has come to stand for another content.
    pub fn expected(&self) -> Operation<'_> {
        Operation::Expect { name: &self.name, id: self.id, version: None }
    }
}

/// Follows the news that a fileset is guarded.
pub const GUARD_ADVICE: &str = "; `sagafs set AGGR NAME guard=off` lifts that";
const OLD_MODULE_ADVICE: &str = "; the loaded module is older than this program, so upgrade it";

const ADVICE: [(Error, &str); 8] = [
    (Error::Invalid("an unused or reserved field is not zero"), OLD_MODULE_ADVICE),
    (Error::Invalid("unknown kind of operation"), OLD_MODULE_ADVICE),
    (Error::Guarded, GUARD_ADVICE),
    (Error::Busy, "; unmount it first"),
    (Error::Exists, "; choose another"),
    (Error::Claimed, "; wait for it to end"),
    (Error::Changed, "; run the command again"),
    (Error::NoSpace, "; delete a clone, or enlarge the device and run `sagafs grow`"),
];

/// Says what `operation` was to do, and why it was not done.
fn refusal(operation: Option<&Operation<'_>>, cause: Option<Error>, reason: &str) -> anyhow::Error {
    let attempt = match operation {
        Some(Operation::Create { name, .. }) => format!("create {}", escape(name)),
        Some(Operation::Clone { source, name, .. }) => {
            format!("clone {} as {}", escape(source), escape(name))
        }
        Some(
            Operation::Set { name, .. }
            | Operation::Identify { name, .. }
            | Operation::Stamp { name, .. },
        ) => {
            format!("change {}", escape(name))
        }
        Some(Operation::Rename { from, to }) => {
            format!("rename {} to {}", escape(from), escape(to))
        }
        Some(Operation::Begin { name, .. } | Operation::Finish { name }) => {
            format!("build {}", escape(name))
        }
        Some(Operation::Expect { name, .. }) => format!("go on with {}", escape(name)),
        Some(Operation::Delete { name } | Operation::Evict { name }) => {
            format!("delete {}", escape(name))
        }
        Some(Operation::Swap { a, b }) => format!("swap {} and {}", escape(a), escape(b)),
        Some(Operation::Rollback { name, clone, .. }) => {
            format!("roll {} back to {}", escape(name), escape(clone))
        }
        None => "change the filesets".into(),
    };
    let known = ADVICE.iter().find(|(error, _)| Some(*error) == cause);
    let advice = known.map_or("", |(_, advice)| advice);
    anyhow!("cannot {attempt}: {reason}{advice}")
}

/// Each aggregate that has a writable mount, with its device.
pub fn all_writable() -> Vec<(PathBuf, Rc<dyn Backend>)> {
    let (mut found, mut devices) = (Vec::<(_, Rc<dyn Backend>)>::new(), HashSet::new());
    for mount in mounts::all().into_iter().filter(|it| it.is_sagafs && !it.is_read_only) {
        // One device can go by several names.
        let device = mount.source.canonicalize().unwrap_or(mount.source.clone());
        if let Some(mounted) = Mounted::at(&mount).filter(|_| devices.insert(device)) {
            found.push((mount.source, Rc::new(mounted)));
        }
    }
    found
}

/// The local cell of the mounted aggregate that holds `path`.
pub fn cell_of(path: &std::path::Path) -> Result<[u8; 16]> {
    let outside = || format!("{} is not in a mounted sagafs fileset", show(path));
    Ok(Mounted::holding(path)?.with_context(outside)?.status()?.cell)
}

/// What a command will do to an aggregate that is not mounted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// Write if there is something to repair or to recover, and the disk allows it.
    Heal,
    Write,
}

/// The argument that names an aggregate.
#[derive(clap::Args)]
pub struct Target {
    /// A device, an image file, or any path inside a mounted fileset
    #[arg(value_name = "AGGR")]
    path: PathBuf,
}

impl From<&std::path::Path> for Target {
    fn from(path: &std::path::Path) -> Self {
        Self { path: path.into() }
    }
}

impl Target {
    /// Whether both lead to one file or device.
    pub fn is_same(&self, other: &Self) -> bool {
        let identity = |it: &Self| it.path.metadata().ok().map(|found| (found.dev(), found.ino()));
        identity(self).is_some() && identity(self) == identity(other)
    }

    pub fn path(&self) -> &std::path::Path {
        &self.path
    }

    /// The argument, for a message.
    pub fn name(&self) -> String {
        show(&self.path)
    }

    pub fn open(&self, intent: Intent) -> Result<Rc<dyn Backend>> {
        let path = &self.path;
        let found = path.metadata().with_context(|| format!("cannot open {}", self.name()))?;
        // An image that is kept in a mounted fileset stands for itself.
        if !is_disk(path) {
            if let Some(mounted) = Mounted::holding(path)? {
                return Ok(Rc::new(mounted));
            }
            if !found.is_file() {
                bail!("{} is not a device, an image, or in a mounted sagafs fileset", self.name());
            }
        }
        let mut mounts = mounts::of(&found);
        mounts.retain(|mount| mount.is_sagafs);
        match mounts.iter().find_map(Mounted::at) {
            Some(mounted) => Ok(Rc::new(mounted)),
            None => Ok(Rc::new(Offline::open(path, intent)?)),
        }
    }
}
