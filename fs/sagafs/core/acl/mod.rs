//! DFS access control lists and identities, as pure functions.
//!
//! Numbers such as 12.8 are sections of the DCE 1.1 DFS specification.
//!
//! An [`Acl`] is its external representation, verified, with an index beside it. An object keeps
//! its mode bits apart from its ACL, and the mode is the truth: what is stored is
//! [`Acl::without_mode`], which objects of any mode can share and `chmod` never changes, and what
//! is shown is [`Acl::with_mode`]. Initial ACLs are stored and shown as they are.

mod bundle;
mod entry;
mod evaluate;
mod external;
mod identity;
mod inherit;
mod list;
mod mode;
mod owner;
pub mod posix;
mod rights;

pub use bundle::{Bundle, BUNDLE_XATTR};
pub use entry::{mask_for, Entry, Id, Tag};
pub use evaluate::{Access, Reason, Site};
pub use external::ACL_MAX;
pub use identity::{Cell, Group, Groups, Identity, Party, Principal};
pub use identity::{DELEGATES_MAX, GROUPS_MAX, IDENTITY_MAX, NOBODY};
pub use inherit::{Creation, Inherited};
pub use list::Acl;
pub use owner::{FOREIGN_IDS, IDENTITY_UIDS};
pub use rights::Rights;
