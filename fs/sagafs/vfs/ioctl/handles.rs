// SPDX-License-Identifier: GPL-2.0

//! Filesets that are open for an operation. A handle belongs to the open file through which it was
//! asked for, so it ends with its process.

use super::call::{user, Call, FileId};
use super::check_flags;
use super::failure::Failure;
use super::filesets::{describe, text};
use crate::core::format::{VnodeId, BATCH_MAX, BLOCK_SIZE};
use crate::core::sys::Buffer;
use crate::core::{Claim, Cursor, Error as Cause, Export, OpenFileset, Parts, Snapshot};
use crate::linux::fs::File;
use crate::linux::task::check_alive;
use crate::linux::{c as uapi, require};
use crate::vfs::mount::busy::{any_is_busy, Busy};
use crate::vfs::mount::store::Store;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::prelude::*;
use kernel::seq_file::SeqFile;
use kernel::sync::{new_mutex, Arc, Mutex};

/// The most handles on one aggregate.
const HANDLES_MAX: usize = 1024;

type Outcome<T = ()> = Result<T, Failure>;

enum Handle {
    Read(Snapshot),
    Build(Claim),
    Busy(Snapshot, Busy),
}

struct Slot {
    owner: FileId,
    number: u64,
    handle: Arc<Handle>,
}

/// The handles on one aggregate.
#[pin_data]
pub(crate) struct Handles {
    /// The handles, and the number that was given out last.
    #[pin]
    slots: Mutex<(KVec<Slot>, u64)>,
    /// Whether there is any handle. If not, closing a file need not take the lock.
    any: AtomicBool,
}

impl Handles {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { slots <- new_mutex!((KVec::new(), 0)), any: AtomicBool::new(false) })
    }

    fn add(&self, owner: FileId, handle: Handle) -> Result<u64> {
        // A handle that is refused is dropped after the lock.
        let handle = Arc::new(handle, GFP_KERNEL)?;
        let (slots, last) = &mut *self.slots.lock();
        require(slots.len() < HANDLES_MAX, EMFILE)?;
        *last += 1;
        slots.push(Slot { owner, number: *last, handle: handle.clone() }, GFP_KERNEL)?;
        self.any.store(true, SeqCst);
        Ok(*last)
    }

    fn get(&self, owner: FileId, number: u64) -> Result<Arc<Handle>> {
        let slots = &self.slots.lock().0;
        let found = slots.iter().find(|slot| slot.owner == owner && slot.number == number);
        found.map(|slot| slot.handle.clone()).ok_or(EBADF)
    }

    fn take(&self, wanted: impl Fn(&Slot) -> bool) -> Option<Slot> {
        let slots = &mut self.slots.lock().0;
        let slot = slots.remove(slots.iter().position(wanted)?).ok();
        self.any.store(!slots.is_empty(), SeqCst);
        slot
    }
}

/// Lets a command that is refused for a claim find the process that has it.
pub(crate) fn show_fdinfo(file: &File, out: &SeqFile) {
    let slots = &file.inode().mount().store.handles.slots.lock().0;
    for slot in slots.iter().filter(|slot| slot.owner == FileId::of(file)) {
        let id = match &*slot.handle {
            Handle::Read(_) => continue,
            Handle::Build(claim) => claim.public_id(),
            Handle::Busy(_, busy) => busy.public_id(),
        };
        out.call_printf(format_args!("sagafs-claim:\t{id:016x}\n"));
    }
}

/// Ends all that `owner` has left open.
pub(crate) fn close_all(store: &Store, owner: FileId) {
    if store.handles.any.load(SeqCst) {
        while store.handles.take(|slot| slot.owner == owner).is_some() {}
    }
}

pub(crate) fn close(store: &Store, call: &Call<'_>, io: &mut uapi::sagafs_close) -> Result {
    check_flags(io.flags)?;
    let wanted = |slot: &Slot| slot.owner == FileId::of(call.file) && slot.number == io.handle;
    store.handles.take(wanted).map(drop).ok_or(EBADF)
}

fn write_back(store: &Store, fileset: &OpenFileset) -> Outcome {
    store.write_back(fileset.id().0).map_err(Failure::WriteBack)
}

/// Runs `work` with write access. The caller may keep a fileset busy, and so stall a freeze.
fn writing<R>(call: &Call<'_>, work: impl FnOnce() -> crate::core::Result<R>) -> Outcome<R> {
    let work = || Ok(work());
    let done = match any_is_busy() {
        true => call.file.writing_unless_frozen(work).ok_or(Failure::Frozen)?,
        false => call.file.writing(work),
    };
    Ok(done??)
}

#[inline(never)]
pub(crate) fn open(store: &Store, call: &Call<'_>, io: &mut uapi::sagafs_open) -> Outcome {
    check_flags(io.flags)?;
    let (aggregate, name) = (store.aggregate(), text(&io.name)?);
    // Write access is not kept: a freeze would wait for it, while callers that a busy fileset holds
    // up keep the freeze from ending.
    let claim = || writing(call, || Claim::new(aggregate, name));
    let handle = match io.purpose {
        uapi::SAGAFS_OPEN_READ => {
            let fileset = OpenFileset::open_id(aggregate, aggregate.registry.fileset_id(name)?)?;
            write_back(store, &fileset)?;
            Handle::Read(Snapshot::take(&fileset)?)
        }
        uapi::SAGAFS_OPEN_BUILD => Handle::Build(claim()?),
        uapi::SAGAFS_OPEN_BUSY => {
            let busy = Busy::new(claim()?, store.names.clone())?;
            write_back(store, &busy)?;
            busy.turnstile().mark_still();
            Handle::Busy(Snapshot::take(&busy)?, busy)
        }
        _ => return Err(Cause::Invalid("unknown purpose").into()),
    };
    handle.describe(&mut io.fileset)?;
    io.handle = store.handles.add(FileId::of(call.file), handle)?;
    Ok(())
}

impl Handle {
    // A record is large, and must not be in a frame that waits for I/O.
    #[inline(never)]
    fn describe(&self, out: &mut uapi::sagafs_fileset) -> Result {
        match self {
            Self::Read(snapshot) | Self::Busy(snapshot, _) => describe(&snapshot.record(), out),
            Self::Build(claim) => describe(&claim.record(), out),
        }
    }

    fn snapshot(&self) -> Outcome<&Snapshot> {
        match self {
            Self::Read(snapshot) | Self::Busy(snapshot, _) => Ok(snapshot),
            Self::Build(_) => Err(Cause::Invalid("the handle is not for reading").into()),
        }
    }
}

fn buffer(bytes: u64) -> Outcome<Buffer> {
    require(bytes <= BATCH_MAX as u64, Cause::Invalid("a batch of steps has at most 1 MiB"))?;
    Ok(Buffer::zeroed((bytes as usize).div_ceil(BLOCK_SIZE).max(1))?)
}

#[inline(never)]
pub(crate) fn export(store: &Store, call: &Call<'_>, io: &mut uapi::sagafs_export) -> Outcome {
    check_flags(io.flags)?;
    let get = |number| store.handles.get(FileId::of(call.file), number);
    let (handle, base) = (get(io.handle)?, (io.base != 0).then(|| get(io.base)).transpose()?);
    let export = Export {
        snapshot: handle.snapshot()?,
        base: base.as_ref().map(|base| base.snapshot()).transpose()?,
        parts: Parts(io.parts),
        end: VnodeId(if io.end == 0 { u64::MAX } else { io.end }),
    };
    let mut cursor = Cursor::decode(&io.cursor, VnodeId(io.first))?;
    let mut batch = buffer(io.size)?;
    let (length, finished) = export.next_batch(&mut cursor, &mut batch[..io.size as usize])?;
    user(io.buffer, length).writer().write_slice(&batch[..length])?;
    cursor.encode(&mut io.cursor);
    (io.length, io.finished) = (length as u64, finished.into());
    Ok(())
}

#[inline(never)]
pub(crate) fn import(store: &Store, call: &Call<'_>, io: &mut uapi::sagafs_import) -> Outcome {
    check_flags(io.flags)?;
    let Handle::Build(claim) = &*store.handles.get(FileId::of(call.file), io.handle)? else {
        return Err(Cause::Invalid("the handle is not for building").into());
    };
    let mut batch = buffer(io.length)?;
    let batch = &mut batch[..io.length as usize];
    user(io.buffer, batch.len()).reader().read_slice(batch)?;
    let imported = writing(call, || claim.import(batch, || check_alive().is_ok()));
    check_alive()?;
    imported
}
