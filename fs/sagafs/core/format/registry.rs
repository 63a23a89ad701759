//! The keys of the registry tree, and the state of the deletion that is under way.

use super::fileset::stored_name;
use super::{Encoded, FilesetId, Key, Reader, Sink, FILESET_NAME_MAX, KEY_MAX};
use crate::core::{Error, Result};

const RECORD: u8 = 0x10;
const NAME: u8 = 0x20;
const HEIR: u8 = 0x30;
const DOOMED: u8 = 0x40;
const DELETION: u8 = 0x48;

/// The key of an item in the registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistryKey<'a> {
    /// The [`super::FilesetRecord`] with this id.
    Record(FilesetId),
    /// The id, in eight bytes, of the fileset with this name.
    Name(&'a [u8]),
    /// The first fileset is the origin of the second. No value.
    Heir(FilesetId, FilesetId),
    /// This fileset is deleted, has at most one heir, and waits to be freed. No value.
    Doomed(FilesetId),
    /// The one [`Deletion`].
    Deletion,
}

impl<'a> RegistryKey<'a> {
    /// How many bytes the keys of one kind have in common.
    pub const KIND_PREFIX: usize = 1;
    /// How many bytes the keys of one fileset's heirs have in common.
    pub const HEIRS_PREFIX: usize = 9;

    /// The stored form. A name must be within [`FILESET_NAME_MAX`].
    pub fn encode(self) -> Encoded<{ 1 + FILESET_NAME_MAX }> {
        let mut key = Encoded::new();
        let mut ids = |kind, ids: &[FilesetId]| {
            key.u8(kind);
            ids.iter().for_each(|id| key.raw(&id.0.to_be_bytes()));
        };
        match self {
            RegistryKey::Record(id) => ids(RECORD, &[id]),
            RegistryKey::Heir(origin, heir) => ids(HEIR, &[origin, heir]),
            RegistryKey::Doomed(id) => ids(DOOMED, &[id]),
            RegistryKey::Deletion => ids(DELETION, &[]),
            RegistryKey::Name(name) => {
                key.u8(NAME);
                key.raw(name);
            }
        }
        key
    }

    /// Takes a key apart.
    pub fn decode(key: &'a [u8]) -> Result<Self> {
        let id = |reader: &mut Reader<'_>| reader.array().map(u64::from_be_bytes).map(FilesetId);
        Reader::whole(key, |reader| match reader.u8()? {
            RECORD => Ok(RegistryKey::Record(id(reader)?)),
            NAME => Ok(RegistryKey::Name(stored_name(reader.rest())?)),
            HEIR => Ok(RegistryKey::Heir(id(reader)?, id(reader)?)),
            DOOMED => Ok(RegistryKey::Doomed(id(reader)?)),
            DELETION => Ok(RegistryKey::Deletion),
            _ => Err(Error::Corrupt("a key in the registry has an unknown kind")),
        })
    }
}

/// How far the freeing of a deleted fileset has come. One with no heir goes through the first two
/// phases, and one with an heir through the last two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Phase {
    /// What it does not share with its origin is being freed. All before the cursor has been, but
    /// for the nodes on the cursor's path.
    FreeTree = 0,
    /// Its tree is gone. The nodes of its dead list are being freed in the same way.
    FreeList = 1,
    /// It has no tree. What only it had is being freed, and taken off its heir's dead list.
    Purge = 2,
    /// Its heir has the floor of its origin. Its dead list is being moved to the heir's.
    Drain = 3,
}

/// The value under [`RegistryKey::Deletion`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deletion {
    /// The fileset. It is no longer listed as doomed.
    pub id: FilesetId,
    /// What is being done.
    pub phase: Phase,
    /// The first two phases: a key of the tree that is being freed.
    pub cursor: Key,
}

impl Deletion {
    /// The stored form.
    pub fn encode(&self) -> Encoded<{ 9 + KEY_MAX }> {
        let mut value = Encoded::new();
        value.u64(self.id.0);
        value.u8(self.phase as u8);
        value.raw(&self.cursor);
        value
    }

    /// Decodes and verifies the stored form.
    pub fn decode(value: &[u8]) -> Result<Self> {
        const MALFORMED: Error = Error::Corrupt("the state of a deletion is malformed");
        let mut reader = Reader::new(value);
        let id = FilesetId(reader.u64()?);
        let phases = [Phase::FreeTree, Phase::FreeList, Phase::Purge, Phase::Drain];
        let phase = *phases.get(usize::from(reader.u8()?)).ok_or(MALFORMED)?;
        Ok(Self { id, phase, cursor: Key::copy_of(reader.rest()).ok_or(MALFORMED)? })
    }
}
