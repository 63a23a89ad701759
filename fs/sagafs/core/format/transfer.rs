//! The steps by which one fileset becomes another: what the ioctls EXPORT and IMPORT carry, and
//! what a dump consists of. `include/uapi/linux/sagafs.h` has the same layouts in C.
//!
//! Unlike the rest of the format these are not on the disk, so a malformed one is
//! [`Error::Invalid`] and not damage.

use super::{DeviceNumber, FileFlags, FileType, Reader, Sink, Status, Timestamp, VnodeId};
use crate::core::{require, Error, Result};

/// The most bytes of steps that travel together.
pub const BATCH_MAX: usize = 1 << 20;
/// An export needs this much room, for the largest attribute.
pub const BATCH_MIN: usize = 128 << 10;

const HEADER: usize = 16;
const STATUS: usize = 128;
const ALIGNMENT: usize = 8;
/// Beside the [`FileFlags`], in a status.
const OVERHANGS: u32 = 0x100;
/// Likewise, [`Status::cut`].
const CUT: u32 = 0x200;

/// One step, which concerns one vnode.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// The directory loses an entry.
    Unlink { offset: u64, target: VnodeId, name: &'a [u8] },
    /// The vnode, which has no name any more, is removed if it exists.
    Delete,
    /// The vnode is made, or changed.
    Vnode { status: Status, target: &'a [u8] },
    /// An attribute is set. ACLs are attributes too.
    Xattr { name: &'a [u8], value: &'a [u8] },
    /// An attribute is removed, if it exists.
    RemoveXattr { name: &'a [u8] },
    /// An attribute becomes what it is in another vnode.
    CopyXattr { from: VnodeId, name: &'a [u8] },
    /// Blocks become a hole.
    Hole { block: u64, count: u64 },
    /// Blocks become these bytes, and then zeros up to the end of a block.
    Data { block: u64, bytes: &'a [u8] },
    /// The same, for one short block that is stored in the tree.
    Inline { block: u64, bytes: &'a [u8] },
    /// Blocks have data, which was not asked for. It cannot be imported.
    Extent { block: u64, count: u64 },
    /// Blocks become zeros for which space is held.
    Unwritten { block: u64, count: u64 },
    /// The directory gains an entry.
    Entry { offset: u64, target: VnodeId, name: &'a [u8] },
    /// The last step, for vnode 0: what has no name is removed, and the marks are raised.
    End { next_vnode: VnodeId, version: u64 },
}

impl<'a> Step<'a> {
    /// Its kind, the numbers that its body starts with, and the bytes that follow.
    fn parts(&self) -> (u32, [Option<u64>; 2], [&'a [u8]; 2]) {
        let (kind, first, second, bytes): (_, _, _, &[u8]) = match *self {
            Self::Unlink { offset, target, name } => (1, Some(offset), Some(target.0), name),
            Self::Delete => (2, None, None, &[]),
            Self::Vnode { target, .. } => (3, None, None, target),
            Self::Xattr { name, value } => {
                return (4, [Some(name.len() as u64), None], [name, value])
            }
            Self::RemoveXattr { name } => (5, None, None, name),
            Self::CopyXattr { from, name } => (6, Some(from.0), None, name),
            Self::Hole { block, count } => (7, Some(block), Some(count), &[]),
            Self::Data { block, bytes } => (8, Some(block), None, bytes),
            Self::Inline { block, bytes } => (9, Some(block), None, bytes),
            Self::Extent { block, count } => (10, Some(block), Some(count), &[]),
            Self::Entry { offset, target, name } => (11, Some(offset), Some(target.0), name),
            Self::End { next_vnode, version } => (12, Some(next_vnode.0), Some(version), &[]),
            Self::Unwritten { block, count } => (13, Some(block), Some(count), &[]),
        };
        (kind, [first, second], [bytes, &[]])
    }

    fn length(&self) -> usize {
        let (_, numbers, [first, second]) = self.parts();
        let status = if matches!(self, Self::Vnode { .. }) { STATUS } else { 0 };
        HEADER + status + 8 * numbers.iter().flatten().count() + first.len() + second.len()
    }

    /// The bytes that [`Self::encode`] writes.
    pub fn size(&self) -> usize {
        self.length().next_multiple_of(ALIGNMENT)
    }

    /// Appends the step.
    pub fn encode(&self, vnode: VnodeId, sink: &mut impl Sink) {
        self.encode_head(vnode, self.length(), sink);
        self.parts().2.into_iter().for_each(|bytes| sink.raw(bytes));
        sink.raw(&[0; ALIGNMENT][..self.size() - self.length()]);
    }

    /// Appends a [`Step::Data`] up to its bytes, of which there will be `count`. Returns how many
    /// zeros must follow them.
    pub fn encode_data_head(
        vnode: VnodeId,
        block: u64,
        count: usize,
        sink: &mut impl Sink,
    ) -> usize {
        let step = Step::Data { block, bytes: &[] };
        step.encode_head(vnode, step.length() + count, sink);
        count.next_multiple_of(ALIGNMENT) - count
    }

    fn encode_head(&self, vnode: VnodeId, length: usize, sink: &mut impl Sink) {
        let (kind, numbers, _) = self.parts();
        sink.u32(length as u32);
        sink.u32(kind);
        sink.u64(vnode.0);
        numbers.into_iter().flatten().for_each(|number| sink.u64(number));
        if let Self::Vnode { status, .. } = self {
            encode_status(status, sink);
        }
    }

    fn decode(batch: &mut Reader<'a>) -> Result<(VnodeId, Self)> {
        let (length, kind) = (batch.u32()? as usize, batch.u32()?);
        let vnode = VnodeId(batch.wide_counter()?);
        let body = length.checked_sub(HEADER).ok_or(Error::Invalid("a step is too short"))?;
        let step = Reader::whole(batch.raw(body)?, |body| Self::decode_body(kind, body))?;
        let padding = batch.raw(length.next_multiple_of(ALIGNMENT) - length)?;
        require(padding.iter().all(|&byte| byte == 0), "a step's padding is not zeros")?;
        Ok((vnode, step))
    }

    fn decode_body(kind: u32, body: &mut Reader<'a>) -> Result<Self> {
        let number = Reader::wide_counter;
        let vnode = |body: &mut Reader<'a>| number(body).map(VnodeId);
        Ok(match kind {
            1 => Self::Unlink { offset: number(body)?, target: vnode(body)?, name: body.rest() },
            2 => Self::Delete,
            3 => Self::Vnode { status: decode_status(body)?, target: body.rest() },
            4 => {
                let length = usize::try_from(body.u64()?).unwrap_or(usize::MAX);
                Self::Xattr { name: body.raw(length)?, value: body.rest() }
            }
            5 => Self::RemoveXattr { name: body.rest() },
            6 => Self::CopyXattr { from: vnode(body)?, name: body.rest() },
            7 => Self::Hole { block: number(body)?, count: number(body)? },
            8 => Self::Data { block: number(body)?, bytes: body.rest() },
            9 => Self::Inline { block: number(body)?, bytes: body.rest() },
            10 => Self::Extent { block: number(body)?, count: number(body)? },
            11 => Self::Entry { offset: number(body)?, target: vnode(body)?, name: body.rest() },
            12 => Self::End { next_vnode: vnode(body)?, version: number(body)? },
            13 => Self::Unwritten { block: number(body)?, count: number(body)? },
            _ => return Err(Error::Invalid("a step is of an unknown kind")),
        })
    }
}

/// The steps in a batch, with their vnodes. It ends after the first error.
pub struct Steps<'a>(Reader<'a>);

impl<'a> Steps<'a> {
    /// Reads `batch`, which is not trusted.
    pub fn new(batch: &'a [u8]) -> Self {
        Self(Reader::new(batch))
    }
}

impl<'a> Iterator for Steps<'a> {
    type Item = Result<(VnodeId, Step<'a>)>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.0.remaining() > 0).then(|| {
            Step::decode(&mut self.0).map_err(|error| {
                self.0.rest();
                error.blame_input()
            })
        })
    }
}

fn encode_status(status: &Status, sink: &mut impl Sink) {
    let &Status { uid, gid, links, uniquifier, device, size, stored_bytes, .. } = status;
    let times = [status.btime, status.atime, status.mtime, status.ctime];
    let mode = ((status.file_type as u32) << 12) | u32::from(status.permissions);
    let flags = u32::from(status.flags.bits())
        | (u32::from(status.overhangs) * OVERHANGS)
        | (u32::from(status.cut) * CUT);
    for field in [mode, uid, gid, links, uniquifier, device.major, device.minor, flags] {
        sink.u32(field);
    }
    let &Status { data_version, fileset_version, parent, next_offset, .. } = status;
    for field in [size, stored_bytes, data_version, fileset_version, parent.0, next_offset] {
        sink.u64(field);
    }
    times.iter().for_each(|time| sink.u64(time.seconds as u64));
    times.iter().for_each(|time| sink.u32(time.nanoseconds));
}

fn decode_status(body: &mut Reader<'_>) -> Result<Status> {
    let (narrow, wide): ([_; 8], [_; 6]) = (body.several(Reader::u32)?, body.several(Reader::u64)?);
    let mut times: [_; 4] =
        body.several(Reader::u64)?.map(|it| Timestamp { seconds: it as i64, nanoseconds: 0 });
    times.iter_mut().try_for_each(|time| body.u32().map(|read| time.nanoseconds = read))?;
    let [mode @ 0..=0xffff, uid, gid, links, uniquifier, major, minor, flags] = narrow else {
        return Err(Error::Invalid("a vnode's mode has unknown bits"));
    };
    let [size, stored_bytes, data_version, fileset_version, parent, next_offset] = wide;
    let [btime, atime, mtime, ctime] = times;
    Ok(Status {
        file_type: FileType::from_code((mode >> 12) as u8)?,
        permissions: mode as u16 & 0o7777,
        trimming: false,
        detached: false,
        overhangs: flags & OVERHANGS != 0,
        cut: flags & CUT != 0,
        flags: FileFlags::from_bits((flags & !(OVERHANGS | CUT)).into())?,
        uid,
        gid,
        links,
        size,
        stored_bytes,
        uniquifier,
        data_version,
        fileset_version,
        parent: VnodeId(parent),
        btime,
        atime,
        mtime,
        ctime,
        device: DeviceNumber { major, minor },
        next_offset,
    })
}
