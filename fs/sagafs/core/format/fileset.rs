//! A fileset's record in the registry.

use super::{verify, Encoded, FilesetId, Generation, NodePointer, Reader, Sink, Timestamp};
use super::{Settings, Tag, VnodeId, COUNTER_MAX};
use crate::core::{require, sys, Error, Result};

/// The fileset that mkfs makes, and that is mounted by default.
pub const ROOT_FILESET: &[u8] = b"root";
/// The longest name of a fileset, as in DFS.
pub const FILESET_NAME_MAX: usize = 111;
/// What a vnode counts for in a quota: about what its status takes, at its largest.
pub const VNODE_CHARGE: u64 = 256;
/// What a directory entry or a chunk of an attribute counts for, besides its bytes.
pub const ITEM_CHARGE: u64 = 32;

const DAMAGED: u64 = 1;
const INCONSISTENT: u64 = 2;
/// A list of extensions ends the record. Format 1 has none.
const EXTENDED: u64 = 4;

const CUT: Tag = Tag::required(1);
const SEQUENCE: Tag = Tag::ignorable(2);
const OWN_UUID: Tag = Tag::ignorable(3);
const LEFT_BEHIND: Tag = Tag::required(4);

/// Fills the half of a fileset's own UUID that its public id leaves.
const UUID_ENDING: [u8; 8] = *b"sagafs\0\0";

/// What stands for a fileset where Linux wants a UUID. It is the same on every aggregate.
pub fn fileset_uuid(public_id: u64) -> [u8; 16] {
    ((u128::from(public_id) << 64) | u128::from(u64::from_be_bytes(UUID_ENDING))).to_be_bytes()
}

/// A fileset's name.
pub type FilesetName = Encoded<FILESET_NAME_MAX>;

/// Accepts what a fileset can be called: nothing that a mount option or a path would split.
pub fn check_fileset_name(name: &[u8]) -> Result<()> {
    if name.len() > FILESET_NAME_MAX {
        return Err(Error::NameTooLong);
    }
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-+@:".contains(byte);
    require(
        name.first().is_some_and(u8::is_ascii_alphanumeric) && name.iter().all(allowed),
        "a fileset's name is a letter or digit, then letters, digits and ._-+@:",
    )
}

pub(super) fn stored_name(name: &[u8]) -> Result<&[u8]> {
    verify(check_fileset_name(name).is_ok(), "a fileset has an impossible name")?;
    Ok(name)
}

/// What a fileset is for. All but the first are read-only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Role {
    /// It can be changed.
    ReadWrite = 0,
    /// A clone that stays as it is.
    Clone = 1,
    /// The clone `NAME.backup`, which is refreshed.
    Backup = 2,
    /// The clone `NAME.readonly`, which a release replaces.
    Replica = 3,
    /// A clone that a policy of retention made, and may delete.
    History = 4,
}

impl Role {
    /// The role with this code.
    pub fn from_code(code: u8) -> Option<Self> {
        let all = [Self::ReadWrite, Self::Clone, Self::Backup, Self::Replica, Self::History];
        all.get(usize::from(code)).copied()
    }
}

/// What a fileset shares with the read-only fileset that it descends from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// That fileset.
    pub id: FilesetId,
    /// What was born in this generation or before is the origin's too. All later is not.
    pub floor: Generation,
    /// The origin's [`FilesetTotals::charged_bytes`].
    pub charged_bytes: u64,
}

/// A fileset's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilesetTotals {
    /// The number that the next new vnode gets.
    pub next_vnode: VnodeId,
    /// It grows with every change.
    pub version: u64,
    /// How many vnodes it has, orphans included.
    pub vnodes: u64,
    /// The sum of [`super::Status::stored_bytes`].
    pub stored_bytes: u64,
    /// The part of them that it shares with its origin.
    pub shared_bytes: u64,
    /// What its vnodes, entries, link targets and attributes count for.
    pub charged_bytes: u64,
}

impl FilesetTotals {
    /// Those of a fileset with no root directory yet.
    pub const EMPTY: Self = Self::from_each([VnodeId::ROOT.0, 0, 0, 0, 0, 0]);

    fn each(&self) -> [u64; 6] {
        let Self { next_vnode, version, vnodes, stored_bytes, shared_bytes, charged_bytes } = *self;
        [next_vnode.0, version, vnodes, stored_bytes, shared_bytes, charged_bytes]
    }

    const fn from_each(counters: [u64; 6]) -> Self {
        let [next, version, vnodes, stored_bytes, shared_bytes, charged_bytes] = counters;
        let next_vnode = VnodeId(next);
        Self { next_vnode, version, vnodes, stored_bytes, shared_bytes, charged_bytes }
    }

    /// Checks that the counters can be stored.
    pub fn verify(&self) -> Result<()> {
        let small = self.each().iter().all(|&count| count < COUNTER_MAX);
        verify(small, "a fileset's counter is too large")?;
        verify(self.next_vnode >= VnodeId::ROOT, "a fileset's next vnode is reserved")
    }

    /// DFS's visible usage: what the fileset would take if it shared nothing.
    pub fn visible(&self) -> u64 {
        self.stored_bytes + self.charged_bytes
    }

    /// DFS's allocated usage: its data that `origin` lacks, and what it is charged beyond `origin`.
    pub fn allocated(&self, origin: Option<&Origin>) -> u64 {
        let inherited = origin.map_or(0, |origin| origin.charged_bytes);
        self.stored_bytes.saturating_sub(self.shared_bytes)
            + self.charged_bytes.saturating_sub(inherited)
    }
}

/// A fileset, as of a checkpoint. The high-water marks are here and not in its tree, so that they
/// survive a return to an older tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilesetRecord {
    /// Random, and not 0. It stands for the content, in this aggregate.
    pub id: FilesetId,
    /// Unique in the aggregate. It is empty once the fileset is deleted.
    pub name: FilesetName,
    /// DFS's fileset id. It stays with the name through a rollback, a refresh, a swap or a move.
    pub public_id: u64,
    /// The public id of the fileset that it is a clone of, or 0.
    pub clone_of: u64,
    /// Its mounts have a [`fileset_uuid`], and not the aggregate's UUID. It goes with the public id.
    pub has_own_uuid: bool,
    /// What an administrator set.
    pub settings: Settings,
    /// Whether the fileset is writable, or which kind of clone it is.
    pub role: Role,
    /// Names the content of a read-only fileset, wherever it is restored.
    pub uuid: [u8; 16],
    /// Damage was found in its tree. It is read-only until fsck has repaired it.
    pub damaged: bool,
    /// Read-only filesets: a repair has cut something out, so the content is not what was cloned.
    pub cut: bool,
    /// Read-only filesets: the fileset that it was cloned from has moved to another aggregate.
    pub left_behind: bool,
    /// It is being built from a dump, and cannot be mounted.
    pub inconsistent: bool,
    /// When it was made. A copy of a read-only fileset has the date of the original.
    pub created: Timestamp,
    /// See [`Self::sequence`], which stands in for 0.
    pub sequence: u64,
    /// Read-only filesets: nothing in it was born later.
    pub frozen: Generation,
    /// What it descends from.
    pub origin: Option<Origin>,
    /// The root of its tree.
    pub root: Option<NodePointer>,
    /// The root of its dead list: what its origin has and it has not.
    pub dead: Option<NodePointer>,
    /// The items in that list.
    pub dead_items: u64,
    /// The counters that each change updates.
    pub totals: FilesetTotals,
}

impl FilesetRecord {
    /// A nameless read-write fileset with nothing in it.
    pub fn empty(id: FilesetId, created: Timestamp) -> Self {
        Self {
            id,
            name: Encoded::new(),
            public_id: id.0,
            clone_of: 0,
            has_own_uuid: true,
            left_behind: false,
            settings: Settings::default(),
            role: Role::ReadWrite,
            uuid: [0; 16],
            damaged: false,
            cut: false,
            inconsistent: false,
            created,
            sequence: 0,
            frozen: Generation(0),
            origin: None,
            root: None,
            dead: None,
            dead_items: 0,
            totals: FilesetTotals::EMPTY,
        }
    }

    /// Whether it was deleted, and stays only until it is freed or for its clones' sake.
    pub fn is_deleted(&self) -> bool {
        self.name.is_empty()
    }

    /// The last generation that it shares with its origin. Nothing is born in generation 0.
    pub fn floor(&self) -> Generation {
        self.origin.map_or(Generation(0), |origin| origin.floor)
    }

    /// Orders the clones of one fileset, whatever the clock said and wherever they have moved. A
    /// read-write fileset has that of its last clone.
    pub fn sequence(&self) -> u64 {
        match self.sequence {
            0 => self.frozen.0,
            sequence => sequence,
        }
    }

    /// Gives the content a random UUID, which no other has.
    pub fn renew_uuid(&mut self) {
        self.uuid[..8].copy_from_slice(&sys::random().to_le_bytes());
        self.uuid[8..].copy_from_slice(&sys::random().to_le_bytes());
        // The version and variant of a random UUID.
        self.uuid[6] = (self.uuid[6] & 0x0f) | 0x40;
        self.uuid[8] = (self.uuid[8] & 0x3f) | 0x80;
    }

    /// See [`FilesetTotals::visible`].
    pub fn visible(&self) -> u64 {
        self.totals.visible()
    }

    /// See [`FilesetTotals::allocated`].
    pub fn allocated(&self) -> u64 {
        self.totals.allocated(self.origin.as_ref())
    }

    /// The stored form.
    pub fn encode(&self) -> Encoded<620> {
        let mut value = Encoded::new();
        value.string(&self.name);
        let flags = u64::from(self.damaged) * DAMAGED + u64::from(self.inconsistent) * INCONSISTENT;
        value.number(flags | EXTENDED);
        value.u8(self.role as u8);
        value.u64(self.public_id);
        value.u64(self.clone_of);
        self.settings.encode(&mut value);
        value.raw(&self.uuid);
        self.created.encode(&mut value);
        value.number(self.frozen.0);
        value.u8(self.origin.is_some().into());
        if let Some(origin) = self.origin {
            value.u64(origin.id.0);
            value.number(origin.floor.0);
            value.number(origin.charged_bytes);
        }
        value.raw(&NodePointer::encode(self.root.as_ref()));
        value.raw(&NodePointer::encode(self.dead.as_ref()));
        value.number(self.dead_items);
        self.totals.each().into_iter().for_each(|count| value.number(count));
        CUT.encode_number(self.cut.into(), &mut value);
        SEQUENCE.encode_number(self.sequence, &mut value);
        OWN_UUID.encode_number(self.has_own_uuid.into(), &mut value);
        LEFT_BEHIND.encode_number(self.left_behind.into(), &mut value);
        Tag::end_list(&mut value);
        value
    }

    /// Decodes the value under `RegistryKey::Record(id)`.
    // Its frame is large, and must not be part of one that waits for I/O.
    #[inline(never)]
    pub fn decode(id: FilesetId, value: &[u8]) -> Result<Self> {
        Reader::whole(value, |reader| {
            let mut name = Encoded::new();
            match reader.string()? {
                [] => {}
                found => name.set(stored_name(found)?),
            }
            let flags: u64 = reader.number()?;
            let known = DAMAGED | INCONSISTENT | EXTENDED;
            verify(flags & !known == 0, "a fileset has unknown flags")?;
            let mut record = Self {
                id,
                name,
                damaged: flags & DAMAGED != 0,
                cut: false,
                inconsistent: flags & INCONSISTENT != 0,
                sequence: 0,
                role: Role::from_code(reader.u8()?)
                    .ok_or(Error::Corrupt("a fileset has an unknown role"))?,
                public_id: reader.u64()?,
                clone_of: reader.u64()?,
                has_own_uuid: false,
                left_behind: false,
                settings: Settings::decode(reader)?,
                uuid: reader.array()?,
                created: Timestamp::decode(reader)?,
                frozen: Generation(reader.counter()?),
                origin: reader.flag()?.then(|| Origin::decode(reader)).transpose()?,
                root: NodePointer::decode_root(reader)?,
                dead: NodePointer::decode_root(reader)?,
                dead_items: reader.counter()?,
                totals: FilesetTotals::from_each(reader.several(Reader::counter)?),
            };
            if flags & EXTENDED != 0 {
                reader.extensions(|tag, value| {
                    match tag {
                        CUT => record.cut = Reader::whole(value, Reader::flag)?,
                        SEQUENCE => record.sequence = Reader::whole(value, Reader::number)?,
                        LEFT_BEHIND => record.left_behind = Reader::whole(value, Reader::flag)?,
                        OWN_UUID => record.has_own_uuid = Reader::whole(value, Reader::flag)?,
                        _ => return Ok(false),
                    }
                    Ok(true)
                })?;
            }
            record.totals.verify()?;
            verify(
                record.origin.is_none_or(|origin| origin.id != id),
                "a fileset is its own origin",
            )?;
            Ok(record)
        })
    }
}

impl Origin {
    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let (id, floor) = (FilesetId(reader.u64()?), Generation(reader.counter()?));
        Ok(Self { id, floor, charged_bytes: reader.counter()? })
    }
}
