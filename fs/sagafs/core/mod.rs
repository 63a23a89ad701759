//! The filesystem itself. The module, mkfs, fsck and the tests all run this code.
//!
//! Each part calls only those listed after it:
//!
//! - [`scrub`], [`transfer`]: verifying all that is stored; export and import.
//! - [`io`]: the one path of file data.
//! - [`files`]: the operations on files, through an [`OpenFileset`].
//! - [`aggregate`]: opens and closes the device, and wires the parts.
//! - [`registry`]: filesets by name, their descent, and freeing the deleted ones.
//! - [`checkpoint`]: checkpoints, and the admission of changes.
//! - [`fileset`]: one fileset's tree and counters.
//! - [`vnode`]: files, directories and attributes, as changes to that tree.
//! - [`acl`]: DFS ACLs and identities, as pure functions.
//! - [`journal`]: commits and replay.
//! - [`space`]: heads, the address map, accounting and the cleaner.
//! - [`tree`]: the copy-on-write B+tree.
//! - [`volume`]: the device, its faults, and the blocks that wait for it.
//! - [`format`]: every on-disk structure, with its verifier.
//! - [`sys`]: what the host provides. [`sys::Rank`] is the lock order.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

/// Lets a type stand for one of its fields.
macro_rules! deref {
    ($name:ident $(<$parameter:ident>)?, $field:tt => mut $target:ty) => {
        $crate::core::deref!($name $(<$parameter>)?, $field => $target);
        impl $(<$parameter>)? ::core::ops::DerefMut for $name $(<$parameter>)? {
            fn deref_mut(&mut self) -> &mut $target {
                &mut self.$field
            }
        }
    };
    ($name:ident $(<$parameter:ident>)?, $field:tt => $target:ty) => {
        impl $(<$parameter>)? ::core::ops::Deref for $name $(<$parameter>)? {
            type Target = $target;
            fn deref(&self) -> &$target {
                &self.$field
            }
        }
    };
}
pub(crate) use deref;

pub mod acl;
pub mod aggregate;
pub mod checkpoint;
mod error;
pub mod files;
pub mod fileset;
pub mod format;
pub mod gauge;
pub mod io;
pub mod journal;
pub mod registry;
pub mod scrub;
pub mod space;
pub mod sys;
pub mod table;
pub mod transfer;
pub mod tree;
pub mod vnode;
pub mod volume;

pub use aggregate::{Aggregate, FormatOptions, OpenOptions};
pub(crate) use error::require;
pub use error::{Error, FailedIo, Result};
pub use files::{Fid, Mapping, OpenFileset, Region, Storage, StoredBlocks};
pub use fileset::{Cost, Reservation};
pub use format::{Attributes, FileFlags, Identity, Label, NewVnode, Owner, RenameMode, XattrMode};
pub use registry::{Operation, Registry};
pub use scrub::{Finding, Scrub};
pub use space::{Capacity, Lifetime, Placement, Report, Trim};
pub use transfer::{Claim, Cursor, Export, Parts, Snapshot};
pub use volume::{Alarm, Condition};
