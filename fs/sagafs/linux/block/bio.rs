// SPDX-License-Identifier: GPL-2.0

//! I/O of file data that nobody waits for.
//!
//! A request is one bio. It owns the memory that the device works on, and hands it to a
//! [`Completion`] on a workqueue, where the completion may sleep.

use super::IoCgroup;
use crate::linux::c;
use crate::linux::host::{self, Device, Vec};
use crate::linux::ops::IoError;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering};
use kernel::prelude::{CStr, KBox, Result, ENOMEM, GFP_KERNEL};
use kernel::str::CStrExt as _;
use kernel::types::Opaque;

/// The most pieces of memory in one request.
pub(crate) const MAX_PIECES: usize = c::BIO_MAX_VECS;

/// Memory that can be lent to a device.
///
/// # Safety
///
/// `buffer` gives whole blocks in the kernel's linear map, of one folio or allocation. While the
/// value lives and is not otherwise used, they stay allocated and may undergo `operation`.
pub(crate) unsafe trait Memory: Send + 'static {
    /// The address and the length in bytes.
    fn buffer(&self) -> (*mut u8, usize);
    /// The bio's operation and flags.
    fn operation(&self) -> c::blk_opf_t;
    /// Who pays for the I/O, if not the task that submits it.
    fn cgroup(&self) -> Option<&IoCgroup> {
        None
    }
}

/// What to do when a request is over.
pub(crate) trait Completion: Send + 'static {
    /// The memory that the request reads or writes.
    type Piece: Memory;
    /// Takes the memory back.
    fn complete(self, pieces: Vec<Self::Piece>, outcome: Result<(), IoError>);
}

/// A workqueue for completions, which makes progress when memory is short.
///
/// # Invariants
///
/// `workqueue` is live, and `in_flight` counts the requests that may still be queued on it.
pub(crate) struct Queue {
    workqueue: NonNull<c::workqueue_struct>,
    in_flight: KBox<AtomicUsize>,
}

// SAFETY: A workqueue belongs to no thread.
unsafe impl Send for Queue {}
// SAFETY: A workqueue does its own locking.
unsafe impl Sync for Queue {}

/// The work item comes first, so a pointer to it is a pointer to the whole.
#[repr(C)]
struct Request<C: Completion> {
    work: Opaque<c::work_struct>,
    workqueue: *mut c::workqueue_struct,
    in_flight: *const AtomicUsize,
    outcome: Result<(), IoError>,
    pieces: Vec<C::Piece>,
    completion: C,
}

/// The work item comes first, as in [`Request`].
#[repr(C)]
struct Deferred<F> {
    work: Opaque<c::work_struct>,
    job: F,
}

impl Queue {
    /// A queue whose work runs on any processor, beside the task that waits for it.
    pub(crate) fn unbound(kind: &CStr, device: &Device) -> Result<Self> {
        Self::new(kind, device, c::WQ_UNBOUND, 0)
    }

    /// An unbound queue that runs one piece of work at a time.
    pub(crate) fn serial(kind: &CStr, device: &Device) -> Result<Self> {
        Self::new(kind, device, c::WQ_UNBOUND, 1)
    }

    /// A queue whose work runs where the I/O completed.
    pub(crate) fn per_cpu(kind: &CStr, device: &Device) -> Result<Self> {
        Self::new(kind, device, c::WQ_PERCPU, 0)
    }

    /// A `max_active` of 0 is the kernel's default.
    fn new(kind: &CStr, device: &Device, flags: u32, max_active: i32) -> Result<Self> {
        let in_flight = KBox::new(AtomicUsize::new(0), GFP_KERNEL)?;
        let flags = flags | c::WQ_MEM_RECLAIM;
        // SAFETY: Both names are C strings.
        let queue = unsafe {
            c::sagafs_alloc_workqueue(kind.as_char_ptr(), device.name(), flags, max_active)
        };
        Ok(Self { workqueue: NonNull::new(queue).ok_or(ENOMEM)?, in_flight })
    }

    /// Waits for the completions that have begun.
    pub(crate) fn flush(&self) {
        // SAFETY: The workqueue is live.
        unsafe { c::__flush_workqueue(self.workqueue.as_ptr()) };
    }

    /// Runs `job` on the queue. If memory is short, `job` is dropped and does not run.
    pub(crate) fn defer<F: FnOnce() + Send + 'static>(&self, job: F) {
        if let Ok(job) = KBox::new(Deferred { work: Opaque::uninit(), job }, host::small_flags()) {
            let work = KBox::into_raw(job).cast();
            // SAFETY: The workqueue is live. The box passes to `run_deferred`, and does not move.
            unsafe {
                c::sagafs_init_work(work, Some(run_deferred::<F>));
                c::queue_work(self.workqueue.as_ptr(), work);
            }
        }
    }

    /// Moves `pieces`, one to [`MAX_PIECES`] of them, to or from the device, from `block` on.
    pub(crate) fn submit<C: Completion>(
        &self,
        device: &Device,
        block: u64,
        pieces: Vec<C::Piece>,
        completion: C,
    ) {
        let slot = KBox::<Request<C>>::new_uninit(host::small_flags());
        let (Ok(slot), 1..=MAX_PIECES) = (slot, pieces.len()) else {
            return completion.complete(pieces, host::outcome_of(c::BLK_STS_IOERR));
        };
        // SAFETY: The device is open. With flags that let it wait, the allocation cannot fail, and
        // the bio has a vector for each piece. The request owns the pieces until the bio is over.
        let bio = unsafe {
            let (count, operation) = (pieces.len() as u16, pieces[0].operation());
            let bio = c::bio_alloc(device.as_raw(), count, operation, c::GFP_NOFS);
            for (address, len) in pieces.iter().map(Memory::buffer) {
                c::bio_add_virt_nofail(bio, address.cast(), len as u32);
            }
            pieces[0].cgroup().inspect(|cgroup| cgroup.charge(bio));
            bio
        };
        self.in_flight.fetch_add(1, Ordering::Relaxed);
        let request = KBox::into_raw(slot.write(Request {
            work: Opaque::uninit(),
            workqueue: self.workqueue.as_ptr(),
            in_flight: &raw const *self.in_flight,
            outcome: host::outcome_of(c::BLK_STS_IOERR),
            pieces,
            completion,
        }));
        // SAFETY: The bio and the request are ours. The request passes to `end_io` and then to
        // `run`, and does not move.
        unsafe {
            c::sagafs_init_work(request.cast(), Some(run::<C>));
            (*bio).bi_iter.bi_sector = host::sector(block);
            (*bio).bi_private = request.cast();
            (*bio).bi_end_io = Some(end_io::<C>);
            c::submit_bio(bio);
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        while self.in_flight.load(Ordering::Acquire) != 0 {
            host::sleep_ms(1);
        }
        // SAFETY: Nothing more will be queued, and the call waits for the work that is running.
        unsafe { c::destroy_workqueue(self.workqueue.as_ptr()) };
    }
}

/// Runs in an interrupt.
///
/// # Safety
///
/// `bio` is from [`Queue::submit`] for the same `C`, and is over.
unsafe extern "C" fn end_io<C: Completion>(bio: *mut c::bio) {
    // SAFETY: The bio holds the only pointer to the request, whose count keeps the queue alive.
    unsafe {
        let request = (*bio).bi_private.cast::<Request<C>>();
        (*request).outcome = host::outcome_of((*bio).bi_status);
        c::bio_put(bio);
        c::queue_work((*request).workqueue, request.cast());
    }
}

/// # Safety
///
/// `work` starts a `Request<C>` that `end_io` queued.
unsafe extern "C" fn run<C: Completion>(work: *mut c::work_struct) {
    // SAFETY: The request came from a box and runs once. A work item may free itself.
    let request = KBox::into_inner(unsafe { KBox::from_raw(work.cast::<Request<C>>()) });
    request.completion.complete(request.pieces, request.outcome);
    // SAFETY: The count is not zero, so the queue has not freed the counter.
    unsafe { &*request.in_flight }.fetch_sub(1, Ordering::Release);
}

/// # Safety
///
/// `work` starts a `Deferred<F>` that [`Queue::defer`] queued.
unsafe extern "C" fn run_deferred<F: FnOnce()>(work: *mut c::work_struct) {
    // SAFETY: The job came from a box and runs once. A work item may free itself.
    (KBox::into_inner(unsafe { KBox::from_raw(work.cast::<Deferred<F>>()) }).job)();
}

/// Holds back the bios that `submit` makes until it returns or sleeps, so that neighbours merge.
pub(crate) fn plugged<R>(submit: impl FnOnce() -> R) -> R {
    let mut plug: c::blk_plug = zeroed!();
    let plug = &raw mut plug;
    // SAFETY: The plug stays on this stack until it is finished below.
    unsafe { c::blk_start_plug(plug) };
    let result = submit();
    // SAFETY: This task started the plug.
    unsafe { c::blk_finish_plug(plug) };
    result
}
