//! A valid ACL, and the index that finds its entries.

use super::external::{read_entry, read_header, Writer, HEADER, TOO_LONG};
use super::{Cell, Entry, Rights, Tag, ACL_MAX};
use crate::core::format::Reader;
use crate::core::sys::{sort_by_key, Vec};
use crate::core::{require, Error, Result};

/// The entry types, without regard to cell or delegation.
#[derive(Clone, Copy)]
pub(super) enum Class {
    User,
    Group,
    ForeignOther,
    AnyOther,
    UserObj,
    GroupObj,
    OtherObj,
    MaskObj,
}

impl Class {
    /// What the index is sorted by. `cell` is from [`Acl::cell_number`].
    #[inline]
    pub(super) fn key(self, delegate: bool, cell: u16, id: u32) -> u64 {
        let class = ((self as u64) << 1) | u64::from(delegate);
        (class << 48) | (u64::from(cell) << 32) | u64::from(id)
    }
}

/// An entry in the index.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub(super) key: u64,
    pub(super) rights: Rights,
    /// Where the entry is in the external representation.
    pub(super) offset: u16,
    position: u16,
}

/// A bit for the hash of each key in the index. Most of a caller's ids are in no entry, and this
/// saves searching for them.
#[derive(Clone, Copy, Debug, Default)]
struct Sieve([u64; 8]);

impl Sieve {
    #[inline]
    fn bit(key: u64) -> (usize, u64) {
        let hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 55;
        (hash as usize / 64, 1 << (hash % 64))
    }

    fn add(&mut self, key: u64) {
        let (word, bit) = Self::bit(key);
        self.0[word] |= bit;
    }

    #[inline]
    fn may_hold(&self, key: u64) -> bool {
        let (word, bit) = Self::bit(key);
        self.0[word] & bit != 0
    }
}

/// The rights of the entries that can mirror the mode.
#[derive(Clone, Copy, Debug)]
pub(super) struct Base {
    pub(super) user: Rights,
    pub(super) group: Rights,
    pub(super) other: Rights,
    pub(super) mask: Option<Rights>,
}

impl Base {
    /// What an object with no ACL has, apart from its mode.
    pub(super) const PLAIN: Self =
        Self { user: Rights::CONTROL, group: Rights::NONE, other: Rights::NONE, mask: None };
}

/// An ACL that keeps the rules of 8.2.1 and 12.7. Its entries stay in the order given.
#[derive(Debug)]
pub struct Acl {
    pub(super) base: Base,
    cell: Cell,
    slots: Vec<Slot>,
    sieve: Sieve,
    foreign_cells: Vec<Cell>,
    bytes: Vec<u8>,
}

impl Acl {
    /// Verifies an external representation, which may be anything.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        require(bytes.len() <= ACL_MAX, TOO_LONG)?;
        let mut copy = Vec::new();
        copy.extend_from_slice(bytes)?;
        Self::compile(copy, &mut None)
    }

    /// The ACL of `entries`, whose default cell is `cell`.
    pub fn new<'a>(cell: Cell, entries: impl IntoIterator<Item = Entry<'a>>) -> Result<Self> {
        Self::build(cell, &mut entries.into_iter(), &mut None)
    }

    /// The position of the entry for which [`Acl::new`] fails, if one entry is to blame.
    pub fn culprit<'a>(cell: Cell, entries: impl IntoIterator<Item = Entry<'a>>) -> Option<usize> {
        let mut culprit = None;
        let built = Self::build(cell, &mut entries.into_iter(), &mut culprit);
        culprit.filter(|_| matches!(built, Err(Error::Invalid(_))))
    }

    /// The external representation.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The cell of the `User`, `Group` and `OtherObj` entries.
    #[inline]
    pub fn default_cell(&self) -> Cell {
        self.cell
    }

    /// The rights of the mask, if there is one.
    pub fn mask(&self) -> Option<Rights> {
        self.base.mask
    }

    /// The entries, in order.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut reader = Reader::new(self.bytes.get(HEADER..).unwrap_or_default());
        core::iter::from_fn(move || read_entry(&mut reader).ok())
    }

    /// The rights in the entry for `tag`, or in its delegate form. Finds no extended entry.
    pub fn rights_in(&self, tag: Tag<'_>, delegate: bool) -> Option<Rights> {
        let (class, cell, id) = self.classify(tag)?;
        let key = class.key(delegate, self.cell_number(cell)?, id);
        self.find(key).map(|slot| slot.rights)
    }

    /// A copy.
    pub fn try_clone(&self) -> Result<Self> {
        Self::decode(&self.bytes)
    }

    #[inline]
    pub(super) fn slots(&self) -> &[Slot] {
        &self.slots
    }

    #[inline]
    pub(super) fn find(&self, key: u64) -> Option<&Slot> {
        if !self.sieve.may_hold(key) {
            return None;
        }
        self.slots.get(self.slots.binary_search_by_key(&key, |slot| slot.key).ok()?)
    }

    pub(super) fn entry_at(&self, offset: u16) -> Option<Entry<'_>> {
        read_entry(&mut Reader::new(self.bytes.get(offset.into()..)?)).ok()
    }

    /// The number of `cell` in the keys, if the ACL names it. The default cell's is 0.
    #[inline]
    pub(super) fn cell_number(&self, cell: Cell) -> Option<u16> {
        if cell == self.cell {
            return Some(0);
        }
        self.foreign_cells.iter().position(|&known| known == cell).map(|at| at as u16 + 1)
    }

    fn classify(&self, tag: Tag<'_>) -> Option<(Class, Cell, u32)> {
        Some(match tag {
            Tag::UserObj => (Class::UserObj, self.cell, 0),
            Tag::GroupObj => (Class::GroupObj, self.cell, 0),
            Tag::OtherObj => (Class::OtherObj, self.cell, 0),
            Tag::MaskObj => (Class::MaskObj, self.cell, 0),
            Tag::User(id) => (Class::User, self.cell, id.number()),
            Tag::Group(id) => (Class::Group, self.cell, id.number()),
            Tag::ForeignUser(cell, id) => (Class::User, cell, id.number()),
            Tag::ForeignGroup(cell, id) => (Class::Group, cell, id.number()),
            Tag::ForeignOther(cell) => (Class::ForeignOther, cell, 0),
            Tag::AnyOther => (Class::AnyOther, self.cell, 0),
            Tag::Extended(_) => return None,
        })
    }

    fn build(
        cell: Cell,
        entries: &mut dyn Iterator<Item = Entry<'_>>,
        culprit: &mut Option<usize>,
    ) -> Result<Self> {
        let mut writer = Writer::new(cell)?;
        for (position, entry) in entries.enumerate() {
            *culprit = Some(position);
            writer.push(&entry)?;
        }
        Self::compile(writer.finish(), culprit)
    }

    /// `bytes` are at most [`ACL_MAX`], so offsets, positions and cell numbers fit 16 bits.
    fn compile(bytes: Vec<u8>, culprit: &mut Option<usize>) -> Result<Self> {
        let mut reader = Reader::new(&bytes);
        let (cell, count) = read_header(&mut reader)?;
        let slots = Vec::with_capacity((count as usize).min(reader.remaining() / 8))?;
        let mut acl = Self {
            base: Base::PLAIN,
            cell,
            slots,
            sieve: Sieve::default(),
            foreign_cells: Vec::new(),
            bytes: Vec::new(),
        };
        let mut needs_mask = None;
        for position in 0..count as usize {
            *culprit = Some(position);
            let offset = bytes.len() - reader.remaining();
            let entry = read_entry(&mut reader)?;
            acl.index(&entry, offset as u16, position as u16)?;
            needs_mask = needs_mask.or(entry.needs_mask().then_some(position));
        }
        require(reader.remaining() == 0, "the ACL has bytes after its last entry")?;

        sort_by_key(&mut acl.slots, |slot| (slot.key, slot.position));
        let twins = acl.slots.windows(2).find(|pair| pair[0].key == pair[1].key);
        *culprit = twins.map(|pair| pair[1].position.into());
        require(twins.is_none(), "an ACL cannot have the same entry twice")?;

        let required = |tag, rule| acl.rights_in(tag, false).ok_or(Error::Invalid(rule));
        acl.base = Base {
            user: required(Tag::UserObj, "an ACL must have a user_obj entry")?,
            group: required(Tag::GroupObj, "an ACL must have a group_obj entry")?,
            other: required(Tag::OtherObj, "an ACL must have an other_obj entry")?,
            mask: acl.rights_in(Tag::MaskObj, false),
        };
        *culprit = needs_mask;
        require(
            needs_mask.is_none() || acl.base.mask.is_some(),
            "an ACL with more than user_obj, group_obj and other_obj must have a mask_obj entry",
        )?;
        acl.bytes = bytes;
        Ok(acl)
    }

    fn index(&mut self, entry: &Entry<'_>, offset: u16, position: u16) -> Result<()> {
        require(
            !entry.is(Tag::UserObj) || entry.rights.contains(Rights::CONTROL),
            "user_obj must have the control right",
        )?;
        if let Tag::ForeignUser(cell, _) | Tag::ForeignGroup(cell, _) = entry.tag {
            require(cell != self.cell, "a foreign user or group cannot be in the default cell")?;
        }
        let Some((class, cell, id)) = self.classify(entry.tag) else { return Ok(()) };
        require(id != u32::MAX, "4294967295 is not the id of any user or group")?;
        let cell = match self.cell_number(cell) {
            Some(number) => number,
            None => {
                self.foreign_cells.push(cell)?;
                self.foreign_cells.len() as u16
            }
        };
        let key = class.key(entry.delegate, cell, id);
        self.sieve.add(key);
        self.slots.push(Slot { key, rights: entry.rights, offset, position })
    }
}

impl PartialEq for Acl {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Acl {}
