//! An aggregate to administer. A command sees a [`Backend`], and so is the same whether that is
//! [`mounted`] and reached by ioctl, or [`offline`] and run by the core in this process.

mod mounted;
mod offline;
mod uapi;

use crate::disk::{is_disk, mounts};
use crate::text::name::{escape, show};
use anyhow::{anyhow, bail, Context, Result};
use mounted::Mounted;
use offline::Offline;
use sagafs_core::format::{FilesetId, Role, Settings, VnodeId};
use sagafs_core::{Error, Finding, Operation, Report, Scrub};
use std::path::PathBuf;

/// What one ioctl takes.
pub const OPERATIONS_MAX: usize = uapi::OPERATIONS_BATCH as usize;

/// What can be asked of an aggregate. Long work is done in steps.
pub trait Backend {
    fn is_mounted(&self) -> bool;
    fn status(&self) -> Result<Status>;
    /// In the order of their ids.
    fn filesets(&self) -> Result<Vec<Fileset>>;
    fn fileset(&self, name: &[u8]) -> Result<Option<Fileset>>;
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
    /// Follows the last change. Without it, an offline aggregate is left as by a power cut.
    fn close(&self) -> Result<()>;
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
pub struct Fileset {
    pub id: FilesetId,
    pub name: Vec<u8>,
    pub damaged: bool,
    /// In seconds since 1970.
    pub created: i64,
    pub version: u64,
    pub vnodes: u64,
    pub public_id: u64,
    pub clone_of: u64,
    pub role: Role,
    pub inconsistent: bool,
    pub mounted: bool,
    pub visible: u64,
    pub allocated: u64,
    pub settings: Settings,
    pub uuid: [u8; 16],
}

/// Says what `operation` was to do, and why it was not done.
fn refusal(operation: Option<&Operation<'_>>, reason: &str) -> anyhow::Error {
    let attempt = match operation {
        Some(Operation::Create { name, .. }) => format!("create {}", escape(name)),
        Some(Operation::Clone { source, name, .. }) => {
            format!("clone {} as {}", escape(source), escape(name))
        }
        Some(Operation::Set { name, .. }) => format!("change {}", escape(name)),
        Some(Operation::Rename { from, to }) => {
            format!("rename {} to {}", escape(from), escape(to))
        }
        Some(Operation::Delete { name }) => format!("delete {}", escape(name)),
        Some(Operation::Swap { a, b }) => format!("swap {} and {}", escape(a), escape(b)),
        Some(Operation::Rollback { name, clone, .. }) => {
            format!("roll {} back to {}", escape(name), escape(clone))
        }
        _ => "change the filesets".into(),
    };
    let advice = if reason == Error::Busy.to_string() { "; unmount it first" } else { "" };
    anyhow!("cannot {attempt}: {reason}{advice}")
}

/// What a command will do to an aggregate that is not mounted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// Write if there is something to repair, and the disk allows it.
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
    /// The argument, for a message.
    pub fn name(&self) -> String {
        show(&self.path)
    }

    pub fn open(&self, intent: Intent) -> Result<Box<dyn Backend>> {
        let path = &self.path;
        let found = path.metadata().with_context(|| format!("cannot open {}", self.name()))?;
        // An image that is kept in a mounted fileset stands for itself.
        if !is_disk(path) {
            if let Some(mounted) = Mounted::holding(path)? {
                return Ok(Box::new(mounted));
            }
            if !found.is_file() {
                bail!("{} is not a device, an image, or in a mounted sagafs fileset", self.name());
            }
        }
        let mut mounts = mounts::of(&found);
        mounts.retain(|mount| mount.is_sagafs);
        match mounts.iter().find_map(Mounted::at) {
            Some(mounted) => Ok(Box::new(mounted)),
            None => Ok(Box::new(Offline::open(path, intent)?)),
        }
    }
}
