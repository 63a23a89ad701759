//! How owners from other cells are stored, and the uids that stand for identities.
//!
//! A foreign owner or group is a number from a range of its own, and its cell is the default cell
//! of the object's ACL. So no program that knows only uids takes it for the local user with the
//! same id, and a copy of the uid and the ACL has the same owner.

use super::{Access, Acl, Cell, Group, Identity, Principal, Site, NOBODY};
use crate::core::format::Owner;
use crate::core::{Error, Result};
use core::ops::RangeInclusive;

/// The stored ids of foreign owners and groups. The last stands for [`NOBODY`].
pub const FOREIGN_IDS: RangeInclusive<u32> = 0x8000_0000..=0xfeff_ffff;
/// A process with such a uid is whoever its key says, and without a key has no rights.
pub const IDENTITY_UIDS: RangeInclusive<u32> = 0xff00_0000..=0xfffe_ffff;

const SETGID: u16 = 0o2000;
const SET_ID: u16 = 0o6000;

fn stored(id: u32) -> Result<u32> {
    match FOREIGN_IDS.start().checked_add(id).filter(|stored| stored < FOREIGN_IDS.end()) {
        _ if id == NOBODY => Ok(*FOREIGN_IDS.end()),
        stored => stored.ok_or(Error::Invalid("a foreign id above 2130706430 cannot own a file")),
    }
}

/// The cell and id that a stored uid or gid stands for, on an object with this ACL.
#[inline]
fn resolve(id: u32, acl: Option<&Acl>, local_cell: Cell) -> (Cell, u32) {
    match acl.filter(|_| FOREIGN_IDS.contains(&id)).map(Acl::default_cell) {
        Some(cell) if cell != local_cell && id == *FOREIGN_IDS.end() => (cell, NOBODY),
        Some(cell) if cell != local_cell => (cell, id - FOREIGN_IDS.start()),
        _ => (local_cell, id),
    }
}

impl<'a> Access<'a> {
    /// What guards an object that has this stored owner and mode.
    #[inline]
    pub fn of(site: &'a Site, acl: Option<&'a Acl>, stored: Owner, directory: bool) -> Self {
        let [(cell, id), group] = [stored.uid, stored.gid].map(|id| resolve(id, acl, site.cell));
        let (owner, group) = (Principal { cell, id }, Group { cell: group.0, id: group.1 });
        Self { site, acl, owner, group, mode: stored.permissions, directory }
    }
}

impl Identity<'_> {
    /// The stored owner of what this identity creates, and that owner's cell. `inherited` is the
    /// group of a setgid parent. No program that it makes runs as anyone.
    pub fn as_owner(
        &self,
        local_cell: Cell,
        (permissions, directory): (u16, bool),
        inherited: Option<Group>,
    ) -> Result<(Owner, Cell)> {
        let (owner, group) = self.creator(local_cell);
        let store = |id| if owner.cell == local_cell { Ok(id) } else { stored(id) };
        // An object can name a group of the local cell, or of its own.
        let (gid, passed_on) = match inherited {
            Some(Group { cell, id }) if cell == owner.cell => (store(id)?, SETGID),
            Some(Group { cell, id }) if cell == local_cell && !FOREIGN_IDS.contains(&id) => {
                (id, SETGID)
            }
            _ => (store(group.id)?, 0),
        };
        let permissions = permissions & (!SET_ID | if directory { passed_on } else { 0 });
        Ok((Owner { uid: store(owner.id)?, gid, permissions }, owner.cell))
    }
}
