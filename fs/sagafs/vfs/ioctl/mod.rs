// SPDX-License-Identifier: GPL-2.0

//! Who answers each ioctl, and those on a whole aggregate. `include/uapi/linux/sagafs.h` has them.

mod call;
mod commit;
mod common;
mod failure;
mod filesets;
pub(crate) mod handles;
mod history;
mod marks;
mod moves;
mod past;

pub(crate) use call::Call;

use self::call::{user, FileId};
use self::failure::{cause_of, explain, Failure};
use crate::core::format::{FilesetId, VnodeId};
use crate::core::{Error as Cause, Finding, OpenFileset, Scrub};
use crate::linux::compat::ENAMETOOLONG;
use crate::linux::fs::File;
use crate::linux::task::check_alive;
use crate::linux::{c as uapi, require};
use crate::vfs::inode::caller::require_admin;
use crate::vfs::inode::listing;
use crate::vfs::mount::store::Store;
use kernel::prelude::{Result, ENOTTY};
use kernel::transmute::{AsBytes, FromBytes};

pub(crate) fn ioctl(file: &File, command: u32, address: u64) -> Result<usize> {
    let (call, inode) = (&Call { file, address }, file.inode());
    let store = &**inode.mount().store;
    let answered = match command {
        uapi::SAGAFS_IOC_PAST => return history::open(call),
        uapi::SAGAFS_IOC_CLONES => call.exchange(|io| history::clones(inode, io)),
        uapi::SAGAFS_IOC_COMMIT => call.exchange_always(|io| commit::commit(call, io)),
        uapi::SAGAFS_IOC_TOKEN => call.exchange(|io| commit::token(call, io)),
        uapi::SAGAFS_IOC_VERSION => call.exchange(|out| commit::version(inode, out)),
        uapi::SAGAFS_IOC_MARK => call.exchange(|io| marks::mark(call, io)),
        uapi::SAGAFS_IOC_NAMES => call.exchange(|io| listing::names(call, io)),
        uapi::SAGAFS_IOC_STATUS => call.exchange(|out| status(store, out)),
        uapi::SAGAFS_IOC_LIST => privileged(call, |io| filesets::list(store, io)),
        uapi::SAGAFS_IOC_DROPPED => privileged(call, |io| history::dropped(store, io)),
        uapi::SAGAFS_IOC_INFO => privileged(call, |io| filesets::info(store, io)),
        uapi::SAGAFS_IOC_ADMINISTER => require_admin()
            .and_then(|()| call.exchange_always(|io| filesets::administer(store, call, io))),
        uapi::SAGAFS_IOC_OPEN => explained(store, call, open, |io| &mut io.reason),
        uapi::SAGAFS_IOC_EXPORT => explained(store, call, handles::export, |io| &mut io.reason),
        uapi::SAGAFS_IOC_IMPORT => explained(store, call, handles::import, |io| &mut io.reason),
        uapi::SAGAFS_IOC_CLOSE => privileged(call, |io| handles::close(store, call, io)),
        uapi::SAGAFS_IOC_REAP => change(call, |io| filesets::reap(store, io)),
        uapi::SAGAFS_IOC_SCRUB => privileged(call, |io| scrub(store, io)),
        uapi::SAGAFS_IOC_PATH => privileged(call, |io| path(store, io)),
        uapi::SAGAFS_IOC_CLEAN => change(call, |io| clean(store, io)),
        uapi::SAGAFS_IOC_GROW => change(call, |out| grow(store, out)),
        uapi::FITRIM => privileged(call, |io| common::trim(store, call, io)),
        uapi::FS_IOC_GETFSLABEL => common::get_label(store, call),
        uapi::FS_IOC_SETFSLABEL => common::set_label(store, call),
        uapi::FS_IOC_SHUTDOWN => common::shut_down(store, call),
        uapi::FS_IOC_GETVERSION | uapi::FS_IOC32_GETVERSION => {
            user(address, size_of::<u32>()).writer().write(&inode.generation())
        }
        _ => Err(ENOTTY),
    };
    answered.map(|()| 0)
}

/// Runs after the end of an open file. No call on it is running.
pub(crate) fn release(file: &File, was_writable: bool) {
    if was_writable {
        file.inode().finish_rewrite();
    }
    handles::close_all(&file.inode().mount().store, FileId::of(file));
}

fn privileged<A: FromBytes + AsBytes>(
    call: &Call<'_>,
    answer: impl Fn(&mut A) -> Result,
) -> Result {
    require_admin().and_then(|()| call.exchange(answer))
}

fn open(store: &Store, call: &Call<'_>, io: &mut uapi::sagafs_open) -> Result<(), Failure> {
    let outcome = handles::open(store, call, io);
    io.cause = cause_of(&outcome);
    outcome
}

/// Answers an administrator's call whose argument has room for the reason of a failure.
fn explained<A: FromBytes + AsBytes, const N: usize>(
    store: &Store,
    call: &Call<'_>,
    answer: fn(&Store, &Call<'_>, &mut A) -> Result<(), Failure>,
    reason: fn(&mut A) -> &mut [u8; N],
) -> Result {
    require_admin()?;
    call.exchange_always(|argument| {
        let outcome = answer(store, call, argument);
        explain(reason(argument), outcome)
    })
}

/// Answers a call that writes. The argument is copied outside the write access, because a fault on
/// it could wait for a freeze that waits for us.
fn change<A: FromBytes + AsBytes>(call: &Call<'_>, answer: impl Fn(&mut A) -> Result) -> Result {
    privileged(call, |argument| call.file.writing(|| answer(argument)))
}

/// Refuses `unknown` flags. To the caller that is `EINVAL`, with a reason if the ioctl gives any.
pub(crate) fn check_flags(unknown: u64) -> Result<(), Cause> {
    require(unknown == 0, Cause::Invalid("unknown flags"))
}

pub(crate) fn flag(on: bool, bit: u64) -> u64 {
    u64::from(on) * bit
}

/// Fills `field` with `text` and NULs, at least one.
pub(crate) fn set_text(field: &mut [u8], text: &[u8]) -> Result {
    field.fill(0);
    field.get_mut(..=text.len()).ok_or(ENAMETOOLONG)?[..text.len()].copy_from_slice(text);
    Ok(())
}

#[inline(never)]
fn status(store: &Store, out: &mut uapi::sagafs_status) -> Result {
    check_flags(out.flags)?;
    let aggregate = store.aggregate();
    let report = aggregate.space.report_while(|| check_alive().is_ok())?;
    check_alive()?;
    let identity = aggregate.volume.identity();
    let counts = report.statistics;
    *out = uapi::sagafs_status {
        state: flag(report.condition.halted, uapi::SAGAFS_STATE_HALTED)
            | flag(report.condition.device_away, uapi::SAGAFS_STATE_DEVICE_AWAY)
            | flag(report.condition.device_full, uapi::SAGAFS_STATE_DEVICE_FULL)
            | flag(report.condition.damaged, uapi::SAGAFS_STATE_DAMAGED)
            | flag(aggregate.is_journal_damaged(), uapi::SAGAFS_STATE_JOURNAL_DAMAGED),
        uuid: identity.uuid,
        cell: identity.cell,
        created: identity.created.seconds,
        generation: report.generation.0,
        total_blocks: report.space.total_blocks,
        free_blocks: report.space.free_blocks,
        live_blocks: report.live_blocks,
        segments: report.segments,
        free_segments: report.free_segments,
        catalog_segments: report.catalog_segments,
        retired_segments: report.retired_segments,
        histogram: report.histogram,
        user_bytes: counts.user_bytes,
        written_blocks: counts.written_blocks,
        moved_blocks: counts.moved_blocks,
        cleaned_segments: counts.cleaned_segments,
        commits: counts.commits,
        read_errors: counts.read_errors,
        write_errors: counts.write_errors,
        checksum_errors: counts.checksum_errors,
        lost_writes: counts.lost_writes,
        dropped_changes: counts.dropped_changes,
        format: report.format,
        ..*out
    };
    out.reserved.fill(0);
    set_text(&mut out.label, &identity.label)
}

#[inline(never)]
fn scrub(store: &Store, io: &mut uapi::sagafs_scrub) -> Result {
    check_flags(io.flags)?;
    let mut scrub = Scrub::decode(&io.cursor)?;
    let finding = scrub.step(store.aggregate())?;
    scrub.encode(&mut io.cursor);
    io.verified_blocks = scrub.verified_blocks;
    [io.finding, io.fileset, io.vnode, io.block, io.count] = match finding {
        None => [uapi::SAGAFS_SCRUB_NOTHING, 0, 0, 0, 0],
        Some(Finding::Finished) => [uapi::SAGAFS_SCRUB_FINISHED, 0, 0, 0, 0],
        Some(Finding::Healed(place)) => [uapi::SAGAFS_SCRUB_HEALED, 0, 0, place.0, 0],
        Some(Finding::BadCopy(place)) => [uapi::SAGAFS_SCRUB_BAD_COPY, 0, 0, place.0, 0],
        Some(Finding::BadCatalog(place)) => [uapi::SAGAFS_SCRUB_BAD_CATALOG, 0, 0, place.0, 0],
        Some(Finding::BadNode(fileset, vnodes)) => {
            let count = vnodes.end.0.saturating_sub(vnodes.start.0);
            [uapi::SAGAFS_SCRUB_BAD_NODE, fileset.0, vnodes.start.0, 0, count]
        }
        Some(Finding::BadData(fileset, vnode, blocks)) => {
            let count = blocks.end.saturating_sub(blocks.start);
            [uapi::SAGAFS_SCRUB_BAD_DATA, fileset.0, vnode.0, blocks.start, count]
        }
    };
    Ok(())
}

#[inline(never)]
fn path(store: &Store, io: &mut uapi::sagafs_path) -> Result {
    check_flags(io.flags)?;
    let fileset = OpenFileset::open_id(store.aggregate(), FilesetId(io.fileset))?;
    set_text(&mut io.path, &fileset.path_of(VnodeId(io.vnode))?)
}

fn clean(store: &Store, io: &mut uapi::sagafs_clean) -> Result {
    check_flags(io.flags)?;
    io.emptied = store.aggregate().checkpoints.clean(io.wanted)?;
    Ok(())
}

fn grow(store: &Store, out: &mut uapi::sagafs_grow) -> Result {
    check_flags(out.flags)?;
    (out.old_segments, out.new_segments) = store.aggregate().checkpoints.grow()?;
    Ok(())
}
