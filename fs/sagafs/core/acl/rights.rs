//! The six rights.

use core::fmt::{self, Write};
use core::ops::{BitAnd, BitOr, Sub};

/// A set of rights (9.4.1). Other bits are kept in an ACL, and grant nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rights(pub u32);

impl Rights {
    /// No right.
    pub const NONE: Self = Self(0);
    /// Read a file, or list a directory.
    pub const READ: Self = Self(0x01);
    /// Change a file or a directory.
    pub const WRITE: Self = Self(0x02);
    /// Run a file, or search a directory.
    pub const EXECUTE: Self = Self(0x04);
    /// Change the mode, the times and the ACLs.
    pub const CONTROL: Self = Self(0x08);
    /// Add a name to a directory.
    pub const INSERT: Self = Self(0x10);
    /// Remove a name from a directory.
    pub const DELETE: Self = Self(0x20);
    /// All six.
    pub const ALL: Self = Self(0x3f);
    /// Each right with its letter, in the order of `rwxcid`.
    pub const LETTERS: [(char, Self); 6] = [
        ('r', Self::READ),
        ('w', Self::WRITE),
        ('x', Self::EXECUTE),
        ('c', Self::CONTROL),
        ('i', Self::INSERT),
        ('d', Self::DELETE),
    ];

    pub(super) const RWX: Self = Self(0x07);
    pub(super) const WX: Self = Self(0x06);
    pub(super) const ID: Self = Self(0x30);
    pub(super) const WID: Self = Self(0x32);

    /// Whether every right of `other` is here.
    #[inline]
    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }

    /// Read, write and execute, from the lowest three of `bits`, which are ordered as in a mode.
    #[inline]
    pub fn from_mode_bits(bits: u16) -> Self {
        Self(u32::from(((bits >> 2) & 1) | (bits & 2) | ((bits & 1) << 2)))
    }

    /// Read, write and execute, as three bits of a mode.
    #[inline]
    pub fn mode_bits(self) -> u16 {
        (((self.0 >> 2) & 1) | (self.0 & 2) | ((self.0 & 1) << 2)) as u16
    }

    /// The rights that take effect: insert and delete need a directory, and write and execute too.
    #[inline]
    pub fn usable(self, directory: bool) -> Self {
        if directory && self.contains(Self::WX) {
            self & Self::ALL
        } else {
            self & (Self::ALL - Self::ID)
        }
    }
}

impl BitOr for Rights {
    type Output = Self;
    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Rights {
    type Output = Self;
    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Rights {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// Six characters, such as `rw-c--`.
impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |&(letter, right)| if self.contains(right) { letter } else { '-' };
        Self::LETTERS.iter().map(shown).try_for_each(|letter| f.write_char(letter))
    }
}
