//! A few ACLs, which recur so that vnodes come to share them.

use sagafs_core::acl::{Acl, Cell, Entry, Rights, Tag};
use sagafs_core::format::DEFAULT_CELL;

/// The cell of every aggregate that the simulator makes.
pub const LOCAL: Cell = Cell(DEFAULT_CELL);
/// Another.
pub const FOREIGN: Cell = Cell([9; 16]);
/// An ACL that names this many users takes two items.
pub const MANY_USERS: u32 = 180;
/// An ACL with this many named entries is too long once a foreign creator adds a cell to each.
pub const TOO_MANY_USERS: u32 = 210;

/// The ACL that `mode` stands for, with entries for so many `users` of `cell`.
pub fn naming(users: u32, cell: Cell, mode: u16) -> Acl {
    let base = Acl::from_mode(cell, mode, false).expect("it is valid");
    let named = (0..users).map(|user| Entry::new(Tag::User(user.into()), Rights(user % 64)));
    let mask = (users > 0).then(|| Entry::new(Tag::MaskObj, Rights::from_mode_bits(mode >> 3)));
    Acl::new(cell, base.entries().chain(named).chain(mask)).expect("it is valid")
}
