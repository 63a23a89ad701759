//! The operations on a fileset, as the journal holds them.
//!
//! A live operation and its replay are the same [`Change`] given to the same code. So a change
//! carries all that is not determined by the fileset's state: times, random numbers, addresses.

use super::extent::{decode_last_bytes, verify_checksums};
use super::{verify, Address, DeviceNumber, FileType, FilesetId, Place, Reader, Sink};
use super::{FileFlags, Tag, Timestamp, VnodeId, BLOCK_BYTES};
use crate::core::{Error, Result};

/// Who a new vnode belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The low twelve bits of the mode.
    pub permissions: u16,
}

/// What to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewVnode<'a> {
    /// Its type.
    pub file_type: FileType,
    /// With the umask and the rules of setgid directories already applied.
    pub owner: Owner,
    /// Devices only.
    pub device: DeviceNumber,
    /// Symbolic links only.
    pub target: &'a [u8],
}

/// What a rename does about the two names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// An existing target is unlinked.
    Replace,
    /// An existing target is an error.
    NoReplace,
    /// The two files swap names.
    Exchange,
    /// A whiteout takes the old name.
    Whiteout {
        /// The whiteout's owner.
        owner: Owner,
        /// Whether an existing target is unlinked, or an error.
        replace: bool,
    },
}

/// What setting an extended attribute expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// That it does not exist.
    Create,
    /// That it exists.
    Replace,
}

/// The parts of a status to set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// Truncates or extends a regular file. Unless it extends, it frees the space past the end.
    pub size: Option<u64>,
    /// The time of last access.
    pub atime: Option<Timestamp>,
    /// The time of last modification.
    pub mtime: Option<Timestamp>,
    /// The time of last change.
    pub ctime: Option<Timestamp>,
    /// What chattr sets.
    pub flags: Option<FileFlags>,
}

/// A move of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rename<'a> {
    /// The old directory and name.
    pub from: (VnodeId, &'a [u8]),
    /// The new directory and name.
    pub to: (VnodeId, &'a [u8]),
    /// What happens to the names.
    pub mode: RenameMode,
    /// For the whiteout, if one is made.
    pub uniquifier: u32,
    /// The whiteout's [`super::SecurityLabels`].
    pub labels: &'a [u8],
    /// When.
    pub now: Timestamp,
}

impl<'a> Rename<'a> {
    /// A rename that unlinks an existing target.
    pub fn replacing(from: (VnodeId, &'a [u8]), to: (VnodeId, &'a [u8]), now: Timestamp) -> Self {
        Self { from, to, mode: RenameMode::Replace, uniquifier: 0, labels: &[], now }
    }
}

/// Blocks that were written, and now become part of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attach<'a> {
    /// The file.
    pub vnode: VnodeId,
    /// The first block of the file that they replace.
    pub first: u64,
    /// Their address.
    pub address: Address,
    /// Where they were written, which the last checkpoint's map may not know.
    pub place: Place,
    /// The file grows to at least this size.
    pub size: u64,
    /// The CRC-32C of each block, four bytes each.
    pub checksums: &'a [u8],
    /// A keyed hash of the blocks, if they may share a flush with their commit record.
    pub digest: Option<u64>,
}

impl Attach<'_> {
    /// How many blocks.
    pub fn blocks(&self) -> u64 {
        self.checksums.len() as u64 / 4
    }
}

/// Blocks that some file has, and that become part of this one too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share<'a> {
    /// The file.
    pub vnode: VnodeId,
    /// The first block of the file that they replace.
    pub first: u64,
    /// Their address.
    pub address: Address,
    /// How much of the last one counts.
    pub last_bytes: u16,
    /// The file grows to at least this size.
    pub size: u64,
    /// The CRC-32C of each block, four bytes each.
    pub checksums: &'a [u8],
}

/// One atomic operation. The fields are those of the `OpenFileset` call that makes it.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Makes a vnode, which is an orphan if it has no name. With the `cell` of its creator, it
    /// inherits ACLs and a mode. It gets the [`super::SecurityLabels`] in `labels`.
    Create {
        dir: VnodeId,
        name: Option<&'a [u8]>,
        new: NewVnode<'a>,
        cell: Option<[u8; 16]>,
        uniquifier: u32,
        labels: &'a [u8],
        now: Timestamp,
    },
    /// Gives a vnode another name.
    Link { dir: VnodeId, name: &'a [u8], vnode: VnodeId, now: Timestamp },
    /// Removes a name, which must or must not be that of a directory.
    Unlink { dir: VnodeId, name: &'a [u8], directory: bool, now: Timestamp },
    /// Moves a name.
    Rename(Rename<'a>),
    /// Sets parts of a status.
    SetAttributes { vnode: VnodeId, attributes: Attributes },
    /// Sets or removes an extended attribute.
    SetXattr {
        vnode: VnodeId,
        name: &'a [u8],
        value: Option<&'a [u8]>,
        mode: XattrMode,
        now: Timestamp,
    },
    /// Sets the ACLs that are given, by their kinds and as they are stored. No bytes remove one.
    SetAcls {
        vnode: VnodeId,
        acls: [Option<&'a [u8]>; 3],
        permissions: Option<u16>,
        now: Timestamp,
    },
    /// Puts written blocks into a file.
    Attach(Attach<'a>),
    /// Replaces one block of a file with inline data, and grows the file to its end.
    Inline { vnode: VnodeId, block: u64, bytes: &'a [u8] },
    /// Makes blocks a hole, as far as one step goes.
    Punch { vnode: VnodeId, first: u64, blocks: u64 },
    /// Holds space for blocks, as far as they are a hole from the first on.
    Preallocate { vnode: VnodeId, first: u64, blocks: u32 },
    /// Adds a reference to blocks.
    Share(Share<'a>),
    /// Makes the moves of a [`super::MoveList`]. With a `token`, `dir` gets an empty attribute of
    /// that name, which it must not have.
    Moves { moves: &'a [u8], dir: VnodeId, token: Option<&'a [u8]>, now: Timestamp },
}

const CREATE: u8 = 1;
const LINK: u8 = 2;
const UNLINK: u8 = 3;
const RENAME: u8 = 4;
const SET_ATTRIBUTES: u8 = 5;
const SET_XATTR: u8 = 6;
const ATTACH: u8 = 7;
const INLINE: u8 = 8;
const SET_ACLS: u8 = 9;
const PUNCH: u8 = 10;
const PREALLOCATE: u8 = 11;
const SHARE: u8 = 12;
const MOVES: u8 = 13;
/// Added to a kind: a list of extensions follows the change.
const EXTENDED: u8 = 0x80;

/// See [`Attach::digest`].
const DIGEST: Tag = Tag::required(1);
/// The security labels of the vnode that a create or a rename makes.
const LABELS: Tag = Tag::required(2);

impl<'a> Change<'a> {
    /// Appends the change, as made to `fileset`.
    pub fn encode<S: Sink>(&self, fileset: FilesetId, sink: &mut S) {
        sink.u64(fileset.0);
        let mut start = |kind: u8, vnode: VnodeId| {
            sink.u8(if self.is_extended() { kind | EXTENDED } else { kind });
            sink.number(vnode.0);
        };
        match *self {
            Change::Create { dir, name, new, cell, uniquifier, now, .. } => {
                start(CREATE, dir);
                encode_optional(name, sink, S::string);
                sink.u8(new.file_type as u8);
                new.owner.encode(sink);
                new.device.encode(sink);
                sink.string(new.target);
                encode_optional(cell, sink, |sink, cell| sink.raw(&cell));
                sink.u32(uniquifier);
                now.encode(sink);
            }
            Change::Link { dir, name, vnode, now } => {
                start(LINK, dir);
                sink.string(name);
                sink.number(vnode.0);
                now.encode(sink);
            }
            Change::Unlink { dir, name, directory, now } => {
                start(UNLINK, dir);
                sink.string(name);
                sink.u8(directory.into());
                now.encode(sink);
            }
            Change::Rename(Rename { from, to, mode, uniquifier, now, .. }) => {
                start(RENAME, from.0);
                sink.string(from.1);
                sink.number(to.0 .0);
                sink.string(to.1);
                mode.encode(sink);
                sink.u32(uniquifier);
                now.encode(sink);
            }
            Change::SetAttributes { vnode, attributes } => {
                start(SET_ATTRIBUTES, vnode);
                attributes.encode(sink);
            }
            Change::SetXattr { vnode, name, value, mode, now } => {
                start(SET_XATTR, vnode);
                sink.string(name);
                encode_optional(value, sink, S::string);
                sink.u8(mode as u8);
                now.encode(sink);
            }
            Change::SetAcls { vnode, acls, permissions, now } => {
                start(SET_ACLS, vnode);
                acls.into_iter().for_each(|acl| encode_optional(acl, sink, S::string));
                encode_optional(permissions.map(u64::from), sink, S::number);
                now.encode(sink);
            }
            Change::Attach(Attach { vnode, first, address, place, size, checksums, digest }) => {
                start(ATTACH, vnode);
                for number in [first, address.0, place.0, size] {
                    sink.number(number);
                }
                sink.string(checksums);
                digest.inspect(|digest| DIGEST.encode(&digest.to_le_bytes(), sink));
            }
            Change::Inline { vnode, block, bytes } => {
                start(INLINE, vnode);
                sink.number(block);
                sink.string(bytes);
            }
            Change::Punch { vnode, first, blocks } => {
                start(PUNCH, vnode);
                [first, blocks].into_iter().for_each(|number| sink.number(number));
            }
            Change::Preallocate { vnode, first, blocks } => {
                start(PREALLOCATE, vnode);
                [first, blocks.into()].into_iter().for_each(|number| sink.number(number));
            }
            Change::Share(Share { vnode, first, address, last_bytes, size, checksums }) => {
                start(SHARE, vnode);
                for number in [first, address.0, BLOCK_BYTES - u64::from(last_bytes), size] {
                    sink.number(number);
                }
                sink.string(checksums);
            }
            Change::Moves { moves, dir, token, now } => {
                start(MOVES, dir);
                sink.string(moves);
                encode_optional(token, sink, S::string);
                now.encode(sink);
            }
        }
        self.labels().inspect(|labels| LABELS.encode(labels, sink));
        if self.is_extended() {
            Tag::end_list(sink);
        }
    }

    fn labels(&self) -> Option<&'a [u8]> {
        match *self {
            Change::Create { labels, .. } | Change::Rename(Rename { labels, .. }) => {
                (!labels.is_empty()).then_some(labels)
            }
            _ => None,
        }
    }

    fn is_extended(&self) -> bool {
        matches!(self, Change::Attach(Attach { digest: Some(_), .. })) || self.labels().is_some()
    }

    /// Takes in one extension, and says whether its tag is known for this kind of change.
    fn extend(&mut self, tag: Tag, value: &'a [u8]) -> Result<bool> {
        match (self, tag) {
            (Change::Attach(attach), DIGEST) => {
                attach.digest = Some(Reader::whole(value, Reader::u64)?)
            }
            (Change::Create { labels, .. } | Change::Rename(Rename { labels, .. }), LABELS) => {
                *labels = value
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Takes the next change from a commit. Applying it checks the rest, as for any caller.
    pub fn decode(reader: &mut Reader<'a>) -> Result<(FilesetId, Self)> {
        let (fileset, kind) = (FilesetId(reader.u64()?), reader.u8()?);
        let vnode = VnodeId(reader.counter()?);
        let mut change = match kind & !EXTENDED {
            CREATE => Change::Create {
                dir: vnode,
                name: decode_optional(reader, Reader::string)?,
                new: NewVnode {
                    file_type: FileType::from_code(reader.u8()?)?,
                    owner: Owner::decode(reader)?,
                    device: DeviceNumber::decode(reader)?,
                    target: reader.string()?,
                },
                cell: decode_optional(reader, Reader::array)?,
                uniquifier: reader.u32()?,
                labels: &[],
                now: Timestamp::decode(reader)?,
            },
            LINK => Change::Link {
                dir: vnode,
                name: reader.string()?,
                vnode: VnodeId(reader.counter()?),
                now: Timestamp::decode(reader)?,
            },
            UNLINK => Change::Unlink {
                dir: vnode,
                name: reader.string()?,
                directory: reader.flag()?,
                now: Timestamp::decode(reader)?,
            },
            RENAME => Change::Rename(Rename {
                from: (vnode, reader.string()?),
                to: (VnodeId(reader.counter()?), reader.string()?),
                mode: RenameMode::decode(reader)?,
                uniquifier: reader.u32()?,
                labels: &[],
                now: Timestamp::decode(reader)?,
            }),
            SET_ATTRIBUTES => {
                Change::SetAttributes { vnode, attributes: Attributes::decode(reader)? }
            }
            SET_XATTR => Change::SetXattr {
                vnode,
                name: reader.string()?,
                value: decode_optional(reader, Reader::string)?,
                mode: *[XattrMode::Any, XattrMode::Create, XattrMode::Replace]
                    .get(usize::from(reader.u8()?))
                    .ok_or(UNKNOWN)?,
                now: Timestamp::decode(reader)?,
            },
            SET_ACLS => {
                let mut acl = || decode_optional(reader, Reader::string);
                let acls = [acl()?, acl()?, acl()?];
                let permissions = decode_optional(reader, Reader::number)?;
                Change::SetAcls { vnode, acls, permissions, now: Timestamp::decode(reader)? }
            }
            ATTACH => {
                let (first, address) = (reader.counter()?, Address(reader.counter()?));
                let (place, size) = (Place(reader.counter()?), reader.number()?);
                let checksums = reader.string()?;
                let attach = Attach { vnode, first, address, place, size, checksums, digest: None };
                verify_checksums(address, attach.checksums)?;
                verify(place.holds(attach.blocks()), "attached blocks straddle two segments")?;
                Change::Attach(attach)
            }
            INLINE => Change::Inline { vnode, block: reader.counter()?, bytes: reader.string()? },
            PUNCH => Change::Punch { vnode, first: reader.counter()?, blocks: reader.counter()? },
            PREALLOCATE => {
                Change::Preallocate { vnode, first: reader.counter()?, blocks: reader.number()? }
            }
            SHARE => {
                let (first, address) = (reader.counter()?, Address(reader.counter()?));
                let (last_bytes, size) = (decode_last_bytes(reader)?, reader.number()?);
                let checksums = reader.string()?;
                verify_checksums(address, checksums)?;
                Change::Share(Share { vnode, first, address, last_bytes, size, checksums })
            }
            MOVES => Change::Moves {
                dir: vnode,
                moves: reader.string()?,
                token: decode_optional(reader, Reader::string)?,
                now: Timestamp::decode(reader)?,
            },
            _ => return Err(UNKNOWN),
        };
        if kind & EXTENDED != 0 {
            reader.extensions(|tag, value| change.extend(tag, value))?;
        }
        Ok((fileset, change))
    }
}

const UNKNOWN: Error = Error::Corrupt("a commit holds an unknown kind of change");

impl Owner {
    fn encode(self, sink: &mut impl Sink) {
        for number in [self.uid, self.gid, self.permissions.into()] {
            sink.number(number.into());
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { uid: reader.number()?, gid: reader.number()?, permissions: reader.number()? })
    }
}

impl RenameMode {
    fn encode(self, sink: &mut impl Sink) {
        match self {
            RenameMode::Replace => sink.u8(0),
            RenameMode::NoReplace => sink.u8(1),
            RenameMode::Exchange => sink.u8(2),
            RenameMode::Whiteout { owner, replace } => {
                sink.u8(3);
                owner.encode(sink);
                sink.u8(replace.into());
            }
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(match reader.u8()? {
            0 => RenameMode::Replace,
            1 => RenameMode::NoReplace,
            2 => RenameMode::Exchange,
            3 => RenameMode::Whiteout { owner: Owner::decode(reader)?, replace: reader.flag()? },
            _ => return Err(UNKNOWN),
        })
    }
}

impl Attributes {
    fn encode<S: Sink>(&self, sink: &mut S) {
        let ids = [self.permissions.map(u32::from), self.uid, self.gid];
        for number in ids.map(|id| id.map(u64::from)).into_iter().chain([self.size]) {
            encode_optional(number, sink, S::number);
        }
        for time in [self.atime, self.mtime, self.ctime] {
            encode_optional(time, sink, |sink, time| time.encode(sink));
        }
        encode_optional(self.flags.map(FileFlags::bits), sink, S::u8);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            permissions: decode_optional(reader, Reader::number)?,
            uid: decode_optional(reader, Reader::number)?,
            gid: decode_optional(reader, Reader::number)?,
            size: decode_optional(reader, Reader::number)?,
            atime: decode_optional(reader, Timestamp::decode)?,
            mtime: decode_optional(reader, Timestamp::decode)?,
            ctime: decode_optional(reader, Timestamp::decode)?,
            flags: decode_optional(reader, |reader| FileFlags::from_bits(reader.u8()?.into()))?,
        })
    }
}

fn encode_optional<S: Sink, T>(value: Option<T>, sink: &mut S, encode: impl FnOnce(&mut S, T)) {
    sink.u8(value.is_some().into());
    if let Some(value) = value {
        encode(sink, value);
    }
}

fn decode_optional<'a, T>(
    reader: &mut Reader<'a>,
    decode: impl FnOnce(&mut Reader<'a>) -> Result<T>,
) -> Result<Option<T>> {
    reader.flag()?.then(|| decode(reader)).transpose()
}
