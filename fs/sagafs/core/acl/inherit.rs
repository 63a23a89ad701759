//! The ACLs and the mode of a new object (12.11, A.2).

use super::{Acl, Cell, Entry};
use crate::core::Result;

/// The making of an object in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Creation<'a> {
    /// The parent's initial object ACL.
    pub initial_object: Option<&'a Acl>,
    /// The parent's initial container ACL.
    pub initial_container: Option<&'a Acl>,
    /// The aggregate's cell.
    pub local_cell: Cell,
    /// The cell of the new object's owner.
    pub creator_cell: Cell,
    /// Whether the new object is a directory.
    pub directory: bool,
    /// The mode that was asked for, before the umask.
    pub mode: u16,
    /// Counts only if the parent has no initial ACL for this kind of object.
    pub umask: u16,
}

/// What a new object is to store.
#[derive(Debug)]
pub struct Inherited {
    /// Its mode. The bits above the nine are those that were asked for.
    pub mode: u16,
    /// Its object ACL, without the mode.
    pub object: Option<Acl>,
    /// Its initial object ACL.
    pub initial_object: Option<Acl>,
    /// Its initial container ACL.
    pub initial_container: Option<Acl>,
}

impl Creation<'_> {
    /// The new object's mode.
    pub fn new_mode(&self) -> u16 {
        let allowed = self.initial().map_or(!self.umask, Acl::mode_bits);
        self.mode & (allowed | !0o777)
    }

    /// The new object's mode and ACLs. Fails if naming the cell in their entries, for a creator
    /// from another cell, makes one too long.
    pub fn inherit(&self) -> Result<Inherited> {
        let handed_down = |initial: Option<&Acl>| {
            initial.filter(|_| self.directory).map(|acl| acl.rebased(self.creator_cell)).transpose()
        };
        Ok(Inherited {
            mode: self.new_mode(),
            object: self.object()?,
            initial_object: handed_down(self.initial_object)?,
            initial_container: handed_down(self.initial_container)?,
        })
    }

    fn initial(&self) -> Option<&Acl> {
        if self.directory {
            self.initial_container
        } else {
            self.initial_object
        }
    }

    #[inline(never)]
    fn object(&self) -> Result<Option<Acl>> {
        let acl = match self.initial() {
            Some(initial) => initial.rebased(self.creator_cell)?,
            None if self.creator_cell == self.local_cell => return Ok(None),
            None => Acl::from_mode(self.creator_cell, 0, self.directory)?,
        };
        acl.to_store(self.local_cell, self.directory)
    }
}

impl Acl {
    /// This ACL with `cell` as its default cell. It names the same users and groups, but
    /// `OtherObj` is now for that cell.
    pub fn rebased(&self, cell: Cell) -> Result<Self> {
        let old = self.default_cell();
        let entries =
            self.entries().map(|entry| Entry { tag: entry.tag.rebased(old, cell), ..entry });
        Self::new(cell, entries)
    }
}
