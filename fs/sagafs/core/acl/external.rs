//! The external representation (12.8), which is big-endian.
//!
//! A header is the manager's UUID, the default cell and the number of entries. An entry is its
//! rights, its type, and then an id, a cell, both or neither.

use super::{Cell, Entry, Id, Rights, Tag};
use crate::core::format::Reader;
use crate::core::sys::Vec;
use crate::core::{require, Error, Result};

/// The most bytes in an ACL.
pub const ACL_MAX: usize = 8188;

pub(super) const HEADER: usize = 36;
pub(super) const TOO_LONG: &str = "an ACL has at most 8188 bytes";

const MANAGER: [u8; 16] = 0xd076c532_0a1d_11ca_953d_02602ea96e00_u128.to_be_bytes();
const CUT_SHORT: Error = Error::Invalid("the ACL ends in the middle of a field");
/// An extension's type, its format label and the length of its data.
const EXTENDED_HEADER: usize = 28;

fn word(reader: &mut Reader<'_>) -> Result<u32> {
    reader.array().map(u32::from_be_bytes).map_err(|_| CUT_SHORT)
}

fn uuid(reader: &mut Reader<'_>) -> Result<[u8; 16]> {
    reader.array().map_err(|_| CUT_SHORT)
}

/// The default cell and the number of entries.
pub(super) fn read_header(reader: &mut Reader<'_>) -> Result<(Cell, u32)> {
    require(uuid(reader)? == MANAGER, "the ACL's manager type is not that of a DFS filesystem")?;
    Ok((Cell(uuid(reader)?), word(reader)?))
}

pub(super) fn read_entry<'a>(reader: &mut Reader<'a>) -> Result<Entry<'a>> {
    let (rights, code) = (Rights(word(reader)?), word(reader)?);
    let tag = match code {
        0 | 14 => Tag::UserObj,
        1 | 15 => Tag::GroupObj,
        2 | 16 => Tag::OtherObj,
        3 | 17 => Tag::User(Id(uuid(reader)?)),
        4 | 18 => Tag::Group(Id(uuid(reader)?)),
        5 => Tag::MaskObj,
        8 | 20 => {
            let id = Id(uuid(reader)?);
            Tag::ForeignUser(Cell(uuid(reader)?), id)
        }
        9 | 21 => {
            let id = Id(uuid(reader)?);
            Tag::ForeignGroup(Cell(uuid(reader)?), id)
        }
        10 | 19 => Tag::ForeignOther(Cell(uuid(reader)?)),
        11 => return Err(Error::Invalid("an unauth_mask entry is obsolete; use any_other")),
        12 => {
            let rest = reader.rest();
            let (body, after) = split_extended(rest).ok_or(CUT_SHORT)?;
            *reader = Reader::new(after);
            Tag::Extended(body)
        }
        13 | 22 => Tag::AnyOther,
        _ => return Err(Error::Invalid("an ACL entry has an unknown type")),
    };
    Ok(Entry { tag, delegate: code >= 14, rights })
}

/// The body of an extended entry, and what follows it.
fn split_extended(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let length = u32::from_be_bytes(*bytes.get(..EXTENDED_HEADER)?.last_chunk()?);
    let padded = usize::try_from(length).ok()?.checked_next_multiple_of(4)?;
    bytes.split_at_checked(padded.checked_add(EXTENDED_HEADER)?)
}

/// Encodes an ACL an entry at a time.
pub(super) struct Writer {
    bytes: Vec<u8>,
    count: u32,
}

impl Writer {
    pub(super) fn new(cell: Cell) -> Result<Self> {
        let mut writer = Self { bytes: Vec::with_capacity(128)?, count: 0 };
        writer.put(&MANAGER)?;
        writer.put(&cell.0)?;
        writer.put(&[0; 4])?;
        Ok(writer)
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        require(bytes.len() <= ACL_MAX - self.bytes.len(), TOO_LONG)?;
        self.bytes.extend_from_slice(bytes)
    }

    pub(super) fn push(&mut self, entry: &Entry<'_>) -> Result<()> {
        let (plain, delegated, first, second): (u32, _, &[u8], &[u8]) = match &entry.tag {
            Tag::UserObj => (0, Some(14), &[], &[]),
            Tag::GroupObj => (1, Some(15), &[], &[]),
            Tag::OtherObj => (2, Some(16), &[], &[]),
            Tag::User(id) => (3, Some(17), &id.0, &[]),
            Tag::Group(id) => (4, Some(18), &id.0, &[]),
            Tag::MaskObj => (5, None, &[], &[]),
            Tag::ForeignUser(cell, id) => (8, Some(20), &id.0, &cell.0),
            Tag::ForeignGroup(cell, id) => (9, Some(21), &id.0, &cell.0),
            Tag::ForeignOther(cell) => (10, Some(19), &cell.0, &[]),
            Tag::AnyOther => (13, Some(22), &[], &[]),
            Tag::Extended(body) => {
                let whole = split_extended(body).is_some_and(|(_, after)| after.is_empty());
                require(whole, "an extended entry is not as long as it says")?;
                (12, None, body, &[])
            }
        };
        let code = if entry.delegate { delegated } else { Some(plain) }
            .ok_or(Error::Invalid("mask_obj and extended entries have no delegate form"))?;
        self.put(&entry.rights.0.to_be_bytes())?;
        self.put(&code.to_be_bytes())?;
        self.put(first)?;
        self.put(second)?;
        self.count += 1;
        Ok(())
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.bytes[HEADER - 4..HEADER].copy_from_slice(&self.count.to_be_bytes());
        self.bytes
    }
}
