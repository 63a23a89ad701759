//! The items of the registry tree, which lists the filesets.

use super::COUNTER_MAX;
use super::{verify, Encoded, FilesetId, NodePointer, Reader, Sink, Timestamp, VnodeId};
use crate::core::{Error, Result};

/// The fileset that mkfs makes, and that is mounted by default.
pub const ROOT_FILESET: &[u8] = b"root";
/// The longest name of a fileset, as in DFS.
pub const FILESET_NAME_MAX: usize = 111;

const RECORD: u8 = 0x10;
const NAME: u8 = 0x20;

const DAMAGED: u64 = 1;

/// The key of an item in the registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistryKey<'a> {
    /// The [`FilesetRecord`] with this id.
    Record(FilesetId),
    /// The id, in eight bytes, of the fileset with this name.
    Name(&'a [u8]),
}

impl<'a> RegistryKey<'a> {
    /// How many bytes the keys of one kind have in common.
    pub const KIND_PREFIX: usize = 1;

    /// The stored form. A name must be within [`FILESET_NAME_MAX`].
    pub fn encode(self) -> Encoded<{ 1 + FILESET_NAME_MAX }> {
        let mut key = Encoded::new();
        match self {
            RegistryKey::Record(id) => {
                key.u8(RECORD);
                key.raw(&id.0.to_be_bytes());
            }
            RegistryKey::Name(name) => {
                key.u8(NAME);
                key.raw(name);
            }
        }
        key
    }

    /// Takes a key apart.
    pub fn decode(key: &'a [u8]) -> Result<Self> {
        Reader::whole(key, |reader| match reader.u8()? {
            RECORD => Ok(RegistryKey::Record(FilesetId(u64::from_be_bytes(reader.array()?)))),
            NAME => Ok(RegistryKey::Name(stored_name(reader.rest())?)),
            _ => Err(Error::Corrupt("a key in the registry has an unknown kind")),
        })
    }
}

/// Accepts what a fileset can be called: nothing that a mount option or a path would split.
pub fn check_fileset_name(name: &[u8]) -> Result<()> {
    if name.len() > FILESET_NAME_MAX {
        return Err(Error::NameTooLong);
    }
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-+@:".contains(byte);
    if !name.first().is_some_and(u8::is_ascii_alphanumeric) || !name.iter().all(allowed) {
        return Err(Error::Invalid(
            "a fileset's name is a letter or digit, then letters, digits and ._-+@:",
        ));
    }
    Ok(())
}

fn stored_name(name: &[u8]) -> Result<&[u8]> {
    verify(check_fileset_name(name).is_ok(), "a fileset has an impossible name")?;
    Ok(name)
}

/// A fileset, as of a checkpoint. The high-water marks are here and not in its tree, so that they
/// can survive a return to an older tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilesetRecord {
    /// Random, and not 0.
    pub id: FilesetId,
    /// Unique in the aggregate.
    pub name: Encoded<FILESET_NAME_MAX>,
    /// Damage was found in its tree. It is read-only until fsck has repaired it.
    pub damaged: bool,
    /// When it was made.
    pub created: Timestamp,
    /// The root of its tree.
    pub root: Option<NodePointer>,
    /// The counters that each change updates.
    pub totals: FilesetTotals,
}

/// A fileset's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilesetTotals {
    /// The number that the next new vnode gets.
    pub next_vnode: VnodeId,
    /// How many changes it has seen.
    pub version: u64,
    /// How many vnodes it has, orphans included.
    pub vnodes: u64,
    /// The sum of [`super::Status::stored_bytes`].
    pub stored_bytes: u64,
}

impl FilesetTotals {
    /// Checks that the counters can be stored.
    pub fn verify(&self) -> Result<()> {
        let counters = [self.next_vnode.0, self.version, self.vnodes, self.stored_bytes];
        verify(
            counters.iter().all(|&count| count < COUNTER_MAX),
            "a fileset's counter is too large",
        )?;
        verify(self.next_vnode > VnodeId::ROOT, "a fileset's next vnode is reserved")
    }
}

impl FilesetRecord {
    /// The stored form.
    pub fn encode(&self) -> Encoded<224> {
        let mut value = Encoded::new();
        value.string(&self.name);
        value.number(if self.damaged { DAMAGED } else { 0 });
        self.created.encode(&mut value);
        value.raw(&NodePointer::encode(self.root.as_ref()));
        let FilesetTotals { next_vnode, version, vnodes, stored_bytes } = self.totals;
        for number in [next_vnode.0, version, vnodes, stored_bytes] {
            value.number(number);
        }
        value
    }

    /// Decodes the value under `RegistryKey::Record(id)`.
    pub fn decode(id: FilesetId, value: &[u8]) -> Result<Self> {
        Reader::whole(value, |reader| {
            let mut name = Encoded::new();
            name.set(stored_name(reader.string()?)?);
            let flags: u64 = reader.number()?;
            verify(flags & !DAMAGED == 0, "a fileset has unknown flags")?;
            let (created, root) = (Timestamp::decode(reader)?, NodePointer::decode_root(reader)?);
            let totals = FilesetTotals {
                next_vnode: VnodeId(reader.counter()?),
                version: reader.counter()?,
                vnodes: reader.counter()?,
                stored_bytes: reader.counter()?,
            };
            totals.verify()?;
            Ok(Self { id, name, damaged: flags & DAMAGED != 0, created, root, totals })
        })
    }
}
