//! The entries of an ACL.

use super::{Cell, Rights};

/// The UUID of a user or a group in an entry. All of it is kept, but only its first 32 bits, the
/// uid or gid, say who is meant (12.12).
#[derive(Clone, Copy, Debug)]
pub struct Id(pub [u8; 16]);

impl Id {
    /// The uid or gid.
    pub fn number(self) -> u32 {
        (u128::from_be_bytes(self.0) >> 96) as u32
    }
}

impl From<u32> for Id {
    fn from(number: u32) -> Self {
        Self((u128::from(number) << 96).to_be_bytes())
    }
}

impl PartialEq for Id {
    fn eq(&self, other: &Self) -> bool {
        self.number() == other.number()
    }
}

impl Eq for Id {}

/// Whom an entry is for (8.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag<'a> {
    /// The object's owner.
    UserObj,
    /// The object's group.
    GroupObj,
    /// Everyone else in the default cell.
    OtherObj,
    /// The most that any entry but `UserObj` and `OtherObj` grants.
    MaskObj,
    /// A user of the default cell.
    User(Id),
    /// A group of the default cell.
    Group(Id),
    /// A user of another cell.
    ForeignUser(Cell, Id),
    /// A group of another cell.
    ForeignGroup(Cell, Id),
    /// Everyone else in another cell.
    ForeignOther(Cell),
    /// Everyone else, and the unauthenticated.
    AnyOther,
    /// No one. These are the bytes after the entry's type, with the padding.
    Extended(&'a [u8]),
}

impl Tag<'_> {
    /// Whether every ACL has this entry.
    pub fn is_required(self) -> bool {
        matches!(self, Tag::UserObj | Tag::GroupObj | Tag::OtherObj)
    }

    /// The tag that names the same user or group once the default cell is `new` and not `old`.
    pub fn rebased(self, old: Cell, new: Cell) -> Self {
        match self {
            Tag::User(id) if old != new => Tag::ForeignUser(old, id),
            Tag::Group(id) if old != new => Tag::ForeignGroup(old, id),
            Tag::ForeignUser(cell, id) if cell == new => Tag::User(id),
            Tag::ForeignGroup(cell, id) if cell == new => Tag::Group(id),
            other => other,
        }
    }
}

/// One entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Whom the entry is for.
    pub tag: Tag<'a>,
    /// Whether it counts only for a delegate (8.4). `MaskObj` and `Extended` have no such form,
    /// and that of a required entry is kept but never counts.
    pub delegate: bool,
    /// What the entry grants, before the mask.
    pub rights: Rights,
}

impl<'a> Entry<'a> {
    /// An entry that is not a delegate form.
    pub fn new(tag: Tag<'a>, rights: Rights) -> Self {
        Self { tag, delegate: false, rights }
    }

    /// Whether this is `tag`, and not its delegate form.
    pub fn is(&self, tag: Tag<'_>) -> bool {
        !self.delegate && self.tag == tag
    }

    /// Whether an ACL with this entry must have a mask (8.2.1).
    pub fn needs_mask(&self) -> bool {
        self.delegate || !(self.tag.is_required() || self.tag == Tag::MaskObj)
    }

    /// Whether this grants rights that the mask limits (8.7).
    pub fn is_masked(&self) -> bool {
        match self.tag {
            Tag::UserObj | Tag::OtherObj | Tag::MaskObj | Tag::Extended(_) => false,
            Tag::GroupObj => !self.delegate,
            _ => true,
        }
    }

    /// What this grants under `mask`, if the ACL has one.
    pub fn effective(&self, mask: Option<Rights>) -> Rights {
        match mask {
            Some(mask) if self.is_masked() => self.rights & mask,
            _ => self.rights,
        }
    }
}

/// The least mask that takes nothing from `entries`, as `setfacl` computes it; or `None` if they
/// neither have a mask nor need one.
pub fn mask_for(entries: &[Entry<'_>]) -> Option<Rights> {
    let masked = entries.iter().filter(|entry| entry.is_masked());
    let wanted = entries.iter().any(|entry| entry.needs_mask() || entry.tag == Tag::MaskObj);
    wanted.then(|| masked.fold(Rights::NONE, |mask, entry| mask | entry.rights))
}
