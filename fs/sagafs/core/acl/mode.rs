//! How an ACL and the mode bits agree (8.6, 12.9).
//!
//! Read, write and execute in `UserObj`, `OtherObj` and the mask (or `GroupObj`, if there is no
//! mask) are the mode's. On a directory, insert and delete come and go with the mode's write bit,
//! unless the entry was set with only some of the three. Then they stay as they were set, so that
//! `chmod` cannot turn a drop box into a directory that anyone may empty.

use super::list::Base;
use super::{Acl, Cell, Entry, Rights, Tag};
use crate::core::Result;

/// The rights of an entry that holds `stored` and mirrors the lowest three of `bits`.
#[inline]
pub(super) fn mirror(stored: Rights, bits: u16, directory: bool) -> Rights {
    let rights = (stored - Rights::RWX) | Rights::from_mode_bits(bits);
    if directory && rights.contains(Rights::WRITE) && stored & Rights::WID == Rights::NONE {
        rights | Rights::ID
    } else {
        rights
    }
}

/// The fewest rights from which [`mirror`] gives `rights` back.
fn strip(rights: Rights, directory: bool) -> Rights {
    match rights & Rights::WID {
        Rights::WID if directory => rights - Rights::RWX - Rights::ID,
        // Write stays as a mark that insert and delete do not come with it.
        Rights::WRITE if directory => (rights - Rights::RWX) | Rights::WRITE,
        _ => rights - Rights::RWX,
    }
}

impl Base {
    #[inline]
    pub(super) fn with_mode(self, mode: u16, directory: bool) -> Self {
        self.map(|rights, shift| mirror(rights, mode >> shift, directory))
    }

    /// Changes each entry that mirrors the mode, given how far up the mode its bits are.
    #[inline]
    fn map(mut self, change: impl Fn(Rights, u32) -> Rights) -> Self {
        self.user = change(self.user, 6);
        let class = self.mask.as_mut().unwrap_or(&mut self.group);
        *class = change(*class, 3);
        self.other = change(self.other, 0);
        self
    }
}

impl Acl {
    /// The ACL that stands for an object that has none (12.10).
    pub fn from_mode(cell: Cell, mode: u16, directory: bool) -> Result<Self> {
        let Base { user, group, other, .. } = Base::PLAIN.with_mode(mode, directory);
        let entries = [(Tag::UserObj, user), (Tag::GroupObj, group), (Tag::OtherObj, other)];
        Self::new(cell, entries.iter().map(|&(tag, rights)| Entry::new(tag, rights)))
    }

    /// The nine permission bits that an object gets when this ACL is set on it.
    pub fn mode_bits(&self) -> u16 {
        let Base { user, group, other, mask } = self.base;
        (user.mode_bits() << 6) | (mask.unwrap_or(group).mode_bits() << 3) | other.mode_bits()
    }

    /// The nine bits that give the group and the others no more than this ACL does.
    pub fn unmasked_mode_bits(&self, directory: bool) -> u16 {
        let Base { user, group, other, mask } = self.base;
        // On a directory, the mode's write bit would bring insert and delete with it.
        let bits = |rights: Rights| match directory && !rights.contains(Rights::WID) {
            true => (rights - Rights::WRITE).mode_bits(),
            false => rights.mode_bits(),
        };
        (user.mode_bits() << 6) | (bits(group & mask.unwrap_or(group)) << 3) | bits(other)
    }

    /// This ACL as an object of `mode` shows it.
    pub fn with_mode(&self, mode: u16, directory: bool) -> Result<Self> {
        self.with_base(self.base.with_mode(mode, directory))
    }

    /// What there is to store of this ACL, beside [`Acl::mode_bits`].
    pub fn without_mode(&self, directory: bool) -> Result<Self> {
        self.with_base(self.base.map(|rights, _| strip(rights, directory)))
    }

    /// What an object stores of this ACL, unless its mode bits are enough.
    pub fn to_store(&self, local_cell: Cell, directory: bool) -> Result<Option<Self>> {
        (!self.is_only_mode(local_cell, directory))
            .then(|| self.without_mode(directory))
            .transpose()
    }

    /// Whether the mode bits say all that this does, so that an object need not store it.
    pub fn is_only_mode(&self, local_cell: Cell, directory: bool) -> bool {
        let Base { user, group, other, mask } = self.base.map(|rights, _| strip(rights, directory));
        self.default_cell() == local_cell
            && mask.is_none()
            && (user, group, other) == (Rights::CONTROL, Rights::NONE, Rights::NONE)
    }

    fn with_base(&self, base: Base) -> Result<Self> {
        let entries = self.entries().map(|entry| {
            let rights = match entry.tag {
                _ if entry.delegate => entry.rights,
                Tag::UserObj => base.user,
                Tag::GroupObj => base.group,
                Tag::OtherObj => base.other,
                Tag::MaskObj => base.mask.unwrap_or(entry.rights),
                _ => entry.rights,
            };
            Entry { rights, ..entry }
        });
        Self::new(self.default_cell(), entries)
    }
}
