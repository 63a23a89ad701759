//! The keys of a fileset's tree, and its directory entries.
//!
//! A key is (vnode, kind, rest), so all that belongs to one file lies together. Keys compare as
//! bytes. The gaps between the kinds are reserved, in the order in which they should sort.

use super::{verify, AclId, AclKind, Encoded, FileType, Reader, Sink, VnodeId, FILE_BLOCKS_MAX};
use super::{NAME_MAX, VALUE_MAX, XATTR_VALUE_MAX};
use crate::core::{Error, Result};

/// The longest key: a vnode, a kind, a name, a terminator and a chunk number.
pub const KEY_MAX: usize = 9 + 1 + NAME_MAX + 2;
/// An extended attribute is cut into chunks of this size. The last one is shorter, or empty.
pub const XATTR_CHUNK: usize = VALUE_MAX;
/// Offsets 0 and 1 stand for "." and "..", which are not stored.
pub const FIRST_ENTRY_OFFSET: u64 = 2;

/// An encoded key of any tree.
pub type Key = Encoded<KEY_MAX>;

const STATUS: u8 = 0x10;
const TARGET: u8 = 0x18;
const ACL: u8 = 0x1c;
const XATTR: u8 = 0x20;
const NAME: u8 = 0x30;
const OFFSET: u8 = 0x38;
const DATA: u8 = 0x40;
const ORPHAN: u8 = 0x80;
const SHARED_ACL: u8 = 0x90;

/// What an item says about its vnode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item<'a> {
    /// Its [`super::Status`].
    Status,
    /// The target of a symbolic link.
    Target,
    /// The [`AclId`] of one of its ACLs.
    Acl(AclKind),
    /// One chunk of the named extended attribute.
    Xattr(&'a [u8], u8),
    /// The [`Entry`] with this name.
    Name(&'a [u8]),
    /// The [`Entry`] at this offset, with its name.
    Offset(u64),
    /// The [`super::Extent`] that ends with this block. A seek to any block finds its extent.
    Data(u64),
    /// Under [`VnodeId::FILESET`]: this vnode has no links, or data past its end. No value.
    Orphan(VnodeId),
    /// Under [`VnodeId::FILESET`]: part 0 is how many [`Item::Acl`] name this ACL, as eight bytes,
    /// and parts 1 and 2 are its bytes.
    SharedAcl(AclId, u8),
}

impl<'a> Item<'a> {
    /// The key of this item of `vnode`. A name must be within [`NAME_MAX`].
    pub fn key(self, vnode: VnodeId) -> Key {
        self.encode(vnode)
    }

    /// Like [`Self::key`], for an item whose key is numbers alone. It has less to clear and copy.
    pub fn short_key(self, vnode: VnodeId) -> Encoded<24> {
        self.encode(vnode)
    }

    #[inline(always)]
    fn encode<const N: usize>(self, vnode: VnodeId) -> Encoded<N> {
        let mut key = Encoded::new();
        key.ordinal(vnode.0);
        key.u8(self.kind());
        match self {
            Item::Status | Item::Target => {}
            Item::Xattr(name, chunk) => {
                key.raw(name);
                key.raw(&[0, chunk]);
            }
            Item::Acl(kind) => key.u8(kind as u8),
            Item::SharedAcl(id, part) => {
                key.raw(&id.0);
                key.u8(part);
            }
            Item::Name(name) => key.raw(name),
            Item::Offset(number) | Item::Data(number) | Item::Orphan(VnodeId(number)) => {
                key.ordinal(number)
            }
        }
        key
    }

    fn kind(self) -> u8 {
        match self {
            Item::Status => STATUS,
            Item::Target => TARGET,
            Item::Acl(_) => ACL,
            Item::SharedAcl(..) => SHARED_ACL,
            Item::Xattr(..) => XATTR,
            Item::Name(_) => NAME,
            Item::Offset(_) => OFFSET,
            Item::Data(_) => DATA,
            Item::Orphan(_) => ORPHAN,
        }
    }

    /// How many bytes all keys of `vnode` have in common. Those of one kind share one more.
    pub fn vnode_prefix(vnode: VnodeId) -> usize {
        9 - vnode.0.leading_zeros() as usize / 8
    }

    /// The offset, block or vnode that follows the kind in a key, given the `rest` from there.
    pub fn number_in(rest: &[u8]) -> Result<u64> {
        Reader::whole(rest, Reader::ordinal)
    }

    /// Takes a key apart.
    pub fn decode(key: &'a [u8]) -> Result<(VnodeId, Self)> {
        Reader::whole(key, |reader| {
            let vnode = VnodeId(reader.ordinal()?);
            let item = match reader.u8()? {
                STATUS => Item::Status,
                TARGET => Item::Target,
                ACL => Item::Acl(
                    *AclKind::ALL
                        .get(usize::from(reader.u8()?))
                        .ok_or(Error::Corrupt("an ACL is of an unknown kind"))?,
                ),
                SHARED_ACL => Item::SharedAcl(AclId(reader.array()?), reader.u8()?),
                XATTR => decode_xattr(reader.rest())?,
                NAME => Item::Name(stored_name(reader.rest())?),
                OFFSET => Item::Offset(reader.ordinal()?),
                DATA => Item::Data(reader.ordinal()?),
                ORPHAN => Item::Orphan(VnodeId(reader.ordinal()?)),
                _ => return Err(Error::Corrupt("a key has an unknown kind")),
            };
            let beyond = matches!(item, Item::Data(block) if block >= FILE_BLOCKS_MAX);
            verify(!beyond, "an extent lies past the largest file")?;
            Ok((vnode, item))
        })
    }
}

fn decode_xattr(rest: &[u8]) -> Result<Item<'_>> {
    match rest {
        [name @ .., 0, chunk]
            if (1..=NAME_MAX).contains(&name.len())
                && !name.contains(&0)
                && usize::from(*chunk) <= XATTR_VALUE_MAX / XATTR_CHUNK =>
        {
            Ok(Item::Xattr(name, *chunk))
        }
        _ => Err(Error::Corrupt("an extended attribute's key is malformed")),
    }
}

/// Accepts what a directory entry can be called.
pub fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_MAX {
        return Err(Error::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.iter().any(|&byte| byte == 0 || byte == b'/') {
        return Err(Error::Invalid("a name cannot be empty, . or .., or hold / or NUL"));
    }
    Ok(())
}

fn stored_name(name: &[u8]) -> Result<&[u8]> {
    verify(check_name(name).is_ok(), "a directory entry has an impossible name")?;
    Ok(name)
}

/// A name in a directory. It is stored twice: under its name and under its offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The file that it names.
    pub vnode: VnodeId,
    /// That file's type.
    pub file_type: FileType,
    /// Its position for `readdir`, which never changes.
    pub offset: u64,
}

impl Entry {
    /// The value under [`Item::Name`].
    pub fn encode_by_name(&self) -> Encoded<24> {
        let mut value = self.encode_by_offset();
        value.number(self.offset);
        value
    }

    /// The value under [`Item::Offset`], up to the name, which follows it.
    pub fn encode_by_offset(&self) -> Encoded<24> {
        let mut value = Encoded::new();
        value.number(self.vnode.0);
        value.u8(self.file_type as u8);
        value
    }

    /// Decodes the value under [`Item::Name`].
    pub fn decode_by_name(value: &[u8]) -> Result<Self> {
        Reader::whole(value, |reader| {
            Self::verified(reader.counter()?, reader.u8()?, reader.counter()?)
        })
    }

    /// Decodes the value under [`Item::Offset`] into the name and the entry.
    pub fn decode_by_offset(offset: u64, value: &[u8]) -> Result<(&[u8], Self)> {
        let mut reader = Reader::new(value);
        let entry = Self::verified(reader.counter()?, reader.u8()?, offset)?;
        Ok((stored_name(reader.rest())?, entry))
    }

    fn verified(vnode: u64, type_code: u8, offset: u64) -> Result<Self> {
        verify(vnode > VnodeId::ROOT.0, "a directory entry names a reserved vnode")?;
        verify(offset >= FIRST_ENTRY_OFFSET, "a directory entry has a reserved offset")?;
        Ok(Self { vnode: VnodeId(vnode), file_type: FileType::from_code(type_code)?, offset })
    }
}
