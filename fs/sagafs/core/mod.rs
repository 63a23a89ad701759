//! The filesystem itself. The module, mkfs, fsck and the tests all run this code.
//!
//! Each layer calls only those listed after it:
//!
//! - [`aggregate`]: the registry of filesets, checkpoints, recovery, and the calls that hosts make.
//! - [`fileset`]: one fileset's tree and counters.
//! - [`vnode`]: files, directories and attributes, as changes to that tree.
//! - [`acl`]: DFS ACLs and identities, as pure functions.
//! - [`log`]: segments, the address map, commit records and the cleaner.
//! - [`tree`]: the copy-on-write B+tree.
//! - [`format`]: every on-disk structure, with its verifier.
//! - [`sys`]: what the host provides. [`sys::Rank`] is the lock order.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod acl;
pub mod aggregate;
mod error;
pub mod fileset;
pub mod format;
pub mod log;
pub mod sort;
pub mod sys;
pub mod table;
pub mod tree;
pub mod vnode;

pub use aggregate::{Aggregate, FormatOptions, Mapping, OpenFileset, OpenOptions, StoredBlocks};
pub use aggregate::{Claim, Cursor, Export, Fid, Finding, Operation, Parts, Scrub, Snapshot};
pub use aggregate::{Region, Storage};
pub use error::{Error, FailedIo, Result};
pub use fileset::{Cost, Reservation};
pub use format::{Attributes, FileFlags, Identity, Label, NewVnode, Owner, RenameMode, XattrMode};
pub use log::{Alarm, Condition, Lifetime, Placement, Report, Space, Trim};
