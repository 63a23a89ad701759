// SPDX-License-Identifier: GPL-2.0

//! The ioctls of an atomic commit: the batch, its token, and the versions that it can depend on.

use super::filesets::text;
use super::moves::{Batch, Refusal, Side, Step};
use super::{check_flags, set_text, Call};
use crate::core::format::{Encoded, Move, MoveList, Reader, Sink};
use crate::core::format::{MOVES_MAX, NAME_MAX, TOKEN_XATTR_PREFIX};
use crate::core::{self as saga, sys, XattrMode};
use crate::linux::block::plugged;
use crate::linux::compat::{ENODATA, ESTALE};
use crate::linux::fs::{copy_array, Inode};
use crate::linux::{c as uapi, require};
use crate::vfs::inode::xattr::getxattr;
use crate::vfs::mount::busy::{begin_change, wait_while_busy};
use crate::vfs::mount::super_block::sync;
use core::sync::atomic::Ordering;
use kernel::prelude::*;

/// How often a batch is tried while others change its names.
const ATTEMPTS: usize = 8;

/// The name of the attribute that holds a token.
type Token = Encoded<NAME_MAX>;

/// One `struct sagafs_move`, with its paths.
struct Request<'a> {
    from: (Side, &'a [u8]),
    to: Option<(Side, &'a [u8])>,
    condition: Option<Condition>,
}

#[derive(Clone, Copy)]
enum Condition {
    Absent,
    Version(u64),
}

impl<'a> Request<'a> {
    fn decode(rest: &mut &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(rest);
        let [kind, condition] =
            [reader.array().ok()?, reader.array().ok()?].map(u32::from_ne_bytes);
        let version = u64::from_ne_bytes(reader.array().ok()?);
        let mut paths = reader.rest();
        let mut path = |side| {
            let path = text(paths).ok()?;
            paths = paths.get(path.len() + 1..)?;
            Some((side, path))
        };
        let (from, to) = match kind {
            uapi::SAGAFS_MOVE_RENAME => (path(Side::Source)?, Some(path(Side::Target)?)),
            uapi::SAGAFS_MOVE_WITHDRAW => (path(Side::Target)?, Some(path(Side::Source)?)),
            uapi::SAGAFS_MOVE_UNLINK => (path(Side::Target)?, None),
            uapi::SAGAFS_MOVE_DISCARD => (path(Side::Source)?, None),
            _ => return None,
        };
        let condition = match (condition, version) {
            (0, 0) => None,
            (uapi::SAGAFS_IF_ABSENT, 0) => Some(Condition::Absent),
            (uapi::SAGAFS_IF_VERSION, _) => Some(Condition::Version(version)),
            _ => return None,
        };
        *rest = rest.get((rest.len() - paths.len()).next_multiple_of(8)..)?;
        Some(Self { from, to, condition })
    }

    fn decode_all(mut bytes: &'a [u8]) -> Result<sys::Vec<Self>, Refusal> {
        let mut requests = sys::Vec::new();
        while !bytes.is_empty() {
            let index = requests.len();
            if index == MOVES_MAX {
                return Err(Refusal::of(index, E2BIG, "a commit has at most 20000 moves"));
            }
            let request = Self::decode(&mut bytes);
            requests.push(request.ok_or(Refusal::of(index, EINVAL, "the move is malformed"))?)?;
        }
        Ok(requests)
    }
}

/// Each user has tokens of their own, so that nobody can make another's commit do nothing.
fn token_of(call: &Call<'_>, id: &[u8]) -> Result<Option<Token>> {
    let (directory, id) = (call.inode(), text(id)?);
    require(directory.is_directory(), ENOTDIR)?;
    if id.is_empty() {
        return Ok(None);
    }
    let (owner, cell) = directory.owner_for(&call.caller(), 0, false)?;
    require(owner.uid != u32::MAX, EOVERFLOW)?;
    let cell = if cell == directory.fileset().local_cell() { &[] } else { &cell.0[..] };
    let mut token = Token::new();
    token.raw(TOKEN_XATTR_PREFIX);
    for byte in [&owner.uid.to_be_bytes(), cell].into_iter().flatten() {
        token.raw(&[byte / 16, byte % 16].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
    }
    token.u8(b'.');
    token.raw(id);
    Ok(Some(token))
}

fn is_found(directory: &Inode, token: Option<&Token>) -> Result<bool> {
    match token.map(|token| getxattr(directory, token)) {
        None | Some(Err(ENODATA)) => Ok(false),
        Some(found) => found.map(|_| true),
    }
}

#[inline(never)]
pub(crate) fn token(call: &Call<'_>, io: &mut uapi::sagafs_token) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_TOKEN_FORGET)?;
    let token = token_of(call, &io.token)?.ok_or(EINVAL)?;
    let mut found = is_found(call.inode(), Some(&token))?;
    if found && io.flags != 0 {
        found = call.locked(|| {
            call.check_writable()?;
            match call.inode().store_xattr(&token, None, XattrMode::Replace) {
                Err(ENODATA) => Ok(false),
                removed => removed.map(|()| true),
            }
        })?;
    }
    io.found = found.into();
    // A commit that another thread is making must not be reported, and then lost.
    sync(call.inode().super_block())
}

/// Each content of a fileset counts its own versions. They are set apart by its id, so that one from
/// before a swap or a restore fits no file afterwards. The sum stays exact in a JSON number.
fn data_version(inode: &Inode) -> Result<u64> {
    inode.write_back(0..u64::MAX)?;
    // A file of the past is compared with the present one, and with those of other clones.
    let counted_by = inode.mount().present().map_or(inode.super_block(), |it| it.super_block());
    let content = counted_by.data().fileset.id().0.saturating_sub(1) % (1 << 20);
    Ok(inode.fileset().status(inode.id())?.data_version + (content << 32))
}

#[inline(never)]
pub(crate) fn version(inode: &Inode, out: &mut uapi::sagafs_version) -> Result {
    check_flags(out.flags)?;
    out.data_version = data_version(inode)?;
    // A version that a crash took back could be given out again.
    sync(inode.super_block())
}

#[inline(never)]
pub(crate) fn commit(call: &Call<'_>, io: &mut uapi::sagafs_commit) -> Result {
    let (repeated, Refusal { index, reason, error }) = match commit_once(call, io) {
        Ok(repeated) => (Some(repeated), EIO.into()),
        Err(refusal) => (None, refusal),
    };
    io.repeated = (repeated == Some(true)).into();
    io.failed = index.map_or(u64::MAX, |index| index as u64);
    set_text(&mut io.reason, reason.as_bytes())?;
    repeated.ok_or(error)?;
    sync(call.inode().super_block()).inspect_err(|_| {
        let _ = set_text(&mut io.reason, b"the moves were made, but may not survive a crash");
    })
}

/// Says whether the token was there already.
fn commit_once(call: &Call<'_>, io: &uapi::sagafs_commit) -> Result<bool, Refusal> {
    check_flags(io.flags)?;
    let (directory, token) = (call.inode(), token_of(call, &io.token)?);
    if is_found(directory, token.as_ref())? {
        return Ok(true);
    }
    if io.length > uapi::SAGAFS_MOVES_SIZE_MAX {
        return Err(Refusal { reason: "the moves take more than 16 MiB", ..E2BIG.into() });
    }
    let source = u32::try_from(io.source).map_err(|_| EBADF)?;
    let bytes = copy_array::<u8>(io.moves, io.length as usize)?;
    let requests = Request::decode_all(&bytes)?;
    let mut attempts = 1;
    loop {
        wait_while_busy(directory)?;
        match call.file.writing(|| Ok(attempt(call, source, &requests, token.as_ref())))? {
            Ok(()) => return Ok(false),
            // Another thread has made the same commit meanwhile.
            Err(_) if is_found(directory, token.as_ref())? => return Ok(true),
            Err(refusal) if refusal.error == EAGAIN && attempts < ATTEMPTS => attempts += 1,
            Err(refusal) => return Err(refusal),
        }
    }
}

#[inline(never)]
fn attempt(
    call: &Call<'_>,
    source: u32,
    requests: &[Request<'_>],
    token: Option<&Token>,
) -> Result<(), Refusal> {
    let directory = call.inode();
    let mut batch = Batch::new(call.file.path(), source)?;
    for (index, request) in requests.iter().enumerate() {
        batch.add(request.from, request.to).map_err(|error| Refusal::of(index, error, ""))?;
    }
    // Metadata never outruns its data. Most of the data is written here, before anything is locked.
    if batch.moving().any(Inode::is_directory) {
        directory.mount().store.write_back(directory.fileset().id().0)?;
    } else {
        plugged(|| batch.moving().for_each(Inode::start_write_back));
    }
    batch.finish(|steps| {
        if token.is_some() {
            call.check_writable()?;
        }
        let _change = begin_change(directory)?;
        let (mut moves, mut now) = (MoveList::default(), directory.now());
        for (index, (step, request)) in steps.iter().zip(requests).enumerate() {
            prepare(step, request).map_err(|it| Refusal::of(index, it.error, it.reason))?;
            let to = step.to.as_ref();
            let directories = [Some(step.from.directory), to.map(|to| to.directory)];
            for inode in [directories, [Some(step.inode), step.target]].iter().flatten().flatten() {
                now = now.max(inode.now());
            }
            let to = to.map(|to| (to.directory.id(), to.bytes));
            moves.push(Move { from: (step.from.directory.id(), step.from.bytes), to })?;
        }
        if token.is_some() {
            directory.data().lacks_xattrs.store(false, Ordering::Relaxed);
        }
        let name = token.map(|token| &token[..]);
        directory.with_space(|| directory.fileset().move_all(&moves, directory.id(), name, now))?;
        token.inspect(|_| directory.touched(now));
        steps.iter().for_each(|step| follow(step, now));
        Ok(())
    })
}

fn prepare(step: &Step<'_>, request: &Request<'_>) -> Result<(), Refusal> {
    for inode in [Some(step.inode), step.target].into_iter().flatten() {
        inode.check_not_mount_point().and_then(|()| inode.check_linked())?;
    }
    let is_placed = request.from.0 == Side::Source && step.to.is_some();
    if is_placed {
        let written = step.inode.write_back(0..u64::MAX);
        if step.inode.may_have_lost_data() {
            let reason = match step.inode.is_directory() {
                true => "the disk has lost a write; make this directory in the target first",
                false => {
                    "the disk has lost a write since it was made; remove it, and stage it anew"
                }
            };
            return Err(Refusal { reason, ..EIO.into() });
        }
        written?;
    }
    let subject = if is_placed { step.target } else { Some(step.inode) };
    let holds = match (request.condition, subject) {
        (None, _) | (Some(Condition::Absent), None) => true,
        (Some(Condition::Version(version)), Some(inode)) => data_version(inode)? == version,
        _ => false,
    };
    require(holds, Refusal { reason: "it is not as was expected", ..ESTALE.into() })
}

fn follow(step: &Step<'_>, now: saga::format::Timestamp) {
    match &step.to {
        Some(_) if step.target.is_some_and(|target| target.id() == step.inode.id()) => {}
        Some(to) => {
            step.inode.follow_rename([step.from.directory, to.directory], step.target, false, now)
        }
        None => step.inode.follow_removal(step.from.directory, now),
    }
    sys::relax();
}
