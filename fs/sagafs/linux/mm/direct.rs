// SPDX-License-Identifier: GPL-2.0

//! Direct I/O.
//!
//! A caller can change its buffer at any time, and a checksum must be of what reaches the disk. So
//! iomap is told to bounce, and that the whole file is mapped. Its bios are never submitted: their
//! buffers go to the filesystem as blocks, like those of the page cache, and each bio is ended when
//! its last block is.

use super::blocks::{Backing, FileBlocks};
use super::{DirtyBlocks, UnreadBlocks};
use crate::linux::block::IoCgroup;
use crate::linux::fs::{File, Inode};
use crate::linux::ops::{Reservation, BLOCK_BYTES, BLOCK_SIZE, EXTENT_BYTES_MAX};
use crate::linux::{c, host, ops, task, to_count, Global};
use core::sync::atomic::{AtomicI32, Ordering::SeqCst};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// What a buffer's address must be a multiple of. Less would let its pieces outnumber a bio's.
pub(crate) const MEMORY_ALIGNMENT: usize = 512;
/// While a superblock bounces more than this, its callers wait.
const BOUNCED_MAX: u64 = 16 * EXTENT_BYTES_MAX;

/// One of iomap's bios, with its bounce buffer. Dropping this, in task context, ends the bio.
///
/// # Invariants
///
/// `bio` is ours to end, and until then the caller's file keeps `inode` live.
pub(super) struct Bounce {
    bio: *mut c::bio,
    inode: &'static Inode,
    bytes: u64,
    pub(super) cgroup: IoCgroup,
    status: AtomicI32,
    /// A write is a change until it has completed, which can be after its call has returned.
    change: Option<ops::Change<'static>>,
}

impl Bounce {
    /// Records the outcome of some of the bio's blocks.
    pub(super) fn note(&self, outcome: Result) {
        if let Err(error) = outcome {
            self.status.store(error.to_errno(), SeqCst);
        }
    }
}

impl Drop for Bounce {
    fn drop(&mut self) {
        self.change = None;
        let bounced = &self.inode.super_block().instance().bounced;
        if bounced.fetch_sub(self.bytes, SeqCst) > BOUNCED_MAX {
            task::wake(bounced);
        }
        // SAFETY: By the invariants. Nothing uses its buffers or the inode after this.
        unsafe {
            (*self.bio).bi_status = c::errno_to_blk_status(self.status.load(SeqCst));
            c::iomap_dio_bio_end_io(self.bio);
        }
    }
}

/// iomap's bios wait for those that are submitted in their place, so they cannot share a pool.
static POOL: Global<c::bio_set> = Global(Opaque::zeroed());
const POOL_ADDRESS: *mut c::bio_set = (&raw const POOL).cast_mut().cast();

/// Keeps the pool ready.
pub(in crate::linux) struct Pool(());

impl Pool {
    /// # Safety
    ///
    /// There is no other `Pool`, and this one outlives all direct I/O.
    pub(in crate::linux) unsafe fn new() -> Result<Self> {
        // SAFETY: The pool is zeros, and nothing uses it yet.
        to_result(unsafe { c::bioset_init(POOL_ADDRESS, 2, 0, c::BIOSET_NEED_BVECS) })?;
        Ok(Self(()))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: All its bios have ended.
        unsafe { c::bioset_exit(POOL_ADDRESS) };
    }
}

const DIRECT_MAP: &c::iomap_ops =
    &c::iomap_ops { iomap_begin: Some(begin), iomap_end: Some(end), ..zeroed!() };
const DIRECT_READ: &c::iomap_dio_ops =
    &c::iomap_dio_ops { submit_io: Some(submit_read), bio_set: POOL_ADDRESS, ..zeroed!() };
const DIRECT_WRITE: &c::iomap_dio_ops = &c::iomap_dio_ops {
    submit_io: Some(submit_write),
    end_io: Some(end_write),
    bio_set: POOL_ADDRESS,
};

/// Whether a request is direct, and of whole blocks. Any other goes through the cache.
///
/// # Safety
///
/// The arguments are those of a running read or write.
pub(super) unsafe fn can_bypass(request: *mut c::kiocb, data: *mut c::iov_iter) -> bool {
    // SAFETY: By the caller's promise.
    unsafe {
        (*request).ki_flags & c::IOCB_DIRECT != 0
            && ((*request).ki_pos as usize | c::iov_iter_count(data)) % BLOCK_SIZE == 0
            && c::iov_iter_alignment(data) % MEMORY_ALIGNMENT == 0
    }
}

/// # Safety
///
/// The arguments are those of a running read or write that [`can_bypass`], on an inode of ours that
/// is locked. After `EIOCBQUEUED`, the request must not be touched.
unsafe fn run(
    request: *mut c::kiocb,
    data: *mut c::iov_iter,
    operations: &'static c::iomap_dio_ops,
    flags: u32,
) -> Result<usize> {
    let flags = flags | c::IOMAP_DIO_BOUNCE | c::IOMAP_DIO_FSBLOCK_ALIGNED;
    // SAFETY: By the caller's promise. A bio that is not submitted cannot be polled.
    to_count(unsafe {
        (*request).ki_flags &= !c::IOCB_HIPRI;
        let map = DIRECT_MAP;
        c::iomap_dio_rw(request, data, map, operations, flags, core::ptr::null_mut(), 0)
    })
}

/// # Safety
///
/// The arguments are those of a running read of `inode` that [`can_bypass`].
pub(super) unsafe fn read(
    inode: &Inode,
    request: *mut c::kiocb,
    target: *mut c::iov_iter,
) -> Result<usize> {
    // SAFETY: By the caller's promise. The caller's file outlives the call, and the lock is given
    // up only if it was taken.
    unsafe {
        if (*request).ki_flags & c::IOCB_NOWAIT == 0 {
            to_result(c::inode_lock_shared_killable(inode.as_raw()))?;
        } else if c::inode_trylock_shared(inode.as_raw()) == 0 {
            return Err(EAGAIN);
        }
        if c::iov_iter_count(target) > 0 {
            c::file_accessed((*request).ki_filp);
        }
        let count = run(request, target, DIRECT_READ, 0);
        c::inode_unlock_shared(inode.as_raw());
        count
    }
}

/// Writes as much as can be written directly. It waits if the file grows.
///
/// # Safety
///
/// As for [`run`], and the write has passed its checks. If it passes the end of the file, the
/// inode is locked exclusively.
pub(super) unsafe fn write(
    inode: &Inode,
    request: *mut c::kiocb,
    source: *mut c::iov_iter,
) -> Result<usize> {
    // SAFETY: By the caller's promise.
    let written = unsafe {
        let grows = (*request).ki_pos as u64 + c::iov_iter_count(source) as u64 > inode.size();
        // A caller that was told of no progress would append the same bytes again.
        let flags = if grows { c::IOMAP_DIO_FORCE_WAIT | c::IOMAP_DIO_PARTIAL } else { 0 };
        run(request, source, DIRECT_WRITE, flags)
    };
    written.or_else(|error| if error == ENOTBLK { Ok(0) } else { Err(error) })
}

/// Waits until the superblock has room for another bounce buffer.
fn throttle(inode: &Inode, may_wait: bool) -> Result {
    let bounced = &inode.super_block().instance().bounced;
    loop {
        match bounced.load(SeqCst) {
            ..=BOUNCED_MAX => return Ok(()),
            _ if !may_wait => return Err(EAGAIN),
            seen => task::wait_for_change(bounced, seen)?,
        }
    }
}

/// Takes a bio over. If that fails, the bio has been ended with an error.
///
/// # Safety
///
/// The arguments are those of a running `submit_io`.
unsafe fn adopt(iter: *const c::iomap_iter, bio: *mut c::bio) -> Option<(&'static Inode, Backing)> {
    // SAFETY: The inode is ours, and is used only until the bio ends or the callback returns.
    // A bounced read's first vector is in a folio of its own, which can be larger than the read.
    let (inode, bytes, cgroup, writes) = unsafe {
        let writes = (*iter).flags & c::IOMAP_WRITE != 0;
        let bytes = match writes {
            true => (*bio).bi_iter.bi_size.into(),
            false => c::folio_size(c::virt_to_folio(buffer(bio, 0).0.cast())) as u64,
        };
        (Inode::from_raw((*iter).inode), bytes, IoCgroup::of_bio(bio), writes)
    };
    inode.super_block().instance().bounced.fetch_add(bytes, SeqCst);
    let status = AtomicI32::new(EIO.to_errno());
    let mut bounce = Bounce { bio, inode, bytes, cgroup, status, change: None };
    // The caller is in a change already, so this does not wait.
    bounce.change = writes.then(|| ops::extend_change(inode)).transpose().ok()?;
    let bounce = Arc::new(bounce, host::small_flags()).ok()?;
    bounce.status.store(0, SeqCst);
    Some((inode, Backing::Bounce(bounce)))
}

/// # Safety
///
/// `bio` is live, and has a vector at `index`.
unsafe fn buffer(bio: *mut c::bio, index: usize) -> (*mut u8, usize) {
    // SAFETY: By the caller's promise.
    unsafe {
        let vector = (*bio).bi_io_vec.add(index);
        (c::bvec_virt(vector).cast(), (*vector).bv_len as usize)
    }
}

callbacks! {
    fn begin(
        inode: &Inode,
        start: i64,
        len: i64,
        flags: u32,
        map: &mut c::iomap,
        _source: *mut c::iomap,
    ) -> Result {
        let (first, mut count) =
            (start as u64 / BLOCK_BYTES, EXTENT_BYTES_MAX.min(len as u64) / BLOCK_BYTES);
        throttle(inode, flags & c::IOMAP_NOWAIT == 0)?;
        let mut private = core::ptr::null_mut();
        if flags & c::IOMAP_WRITE != 0 {
            let slot = KBox::new_uninit(host::small_flags())?;
            // The cache takes the rest, so the caller gets a short write or the true error.
            let space = ops::reserve_direct(inode, first..first + count).map_err(|_| ENOTBLK)?;
            // Each bio takes its part of the reservation, and `end` returns the rest.
            (count, private) = (space.blocks(), KBox::into_raw(slot.write(space)).cast());
        }
        // With the flag, a write's completion may sleep, and O_DSYNC calls fsync.
        let (type_, flags, length) = (c::IOMAP_MAPPED, c::IOMAP_F_SHARED, count * BLOCK_BYTES);
        let bdev = inode.super_block().device();
        *map = c::iomap { type_, flags, offset: start, length, bdev, private, ..zeroed!() };
        Ok(())
    }

    fn end(
        inode: &Inode,
        _start: i64,
        _len: i64,
        _done: isize,
        flags: u32,
        map: &mut c::iomap,
    ) -> c_int {
        if flags & c::IOMAP_WRITE != 0 {
            // SAFETY: iomap calls this once for each map that `begin` has filled in, and a write's
            // owns a box.
            let unused = unsafe { KBox::<Reservation>::from_raw(map.private.cast()) };
            ops::return_space(inode, KBox::into_inner(unused));
        }
        0
    }

    fn submit_read(iter: *const c::iomap_iter, bio: *mut c::bio, position: i64) {
        // SAFETY: These are the callback's arguments. A bounced read's first vector is its whole
        // buffer, a folio of whole blocks, and the others are the caller's memory.
        unsafe {
            let Some((inode, backing)) = adopt(iter, bio) else { return };
            let ((start, len), position) = (buffer(bio, 0), position as u64);
            let blocks = UnreadBlocks::new(FileBlocks { inode, backing, start, len, position });
            ops::read_direct(blocks, (*iter).flags & c::IOMAP_NOWAIT == 0);
        }
    }

    fn submit_write(iter: *const c::iomap_iter, bio: *mut c::bio, start: i64) {
        // SAFETY: These are the callback's arguments, and `backing` keeps the bio live. Each vector of
        // a bounced write is a folio of its own, of whole blocks, for which `begin` has set space
        // aside. That is in the map's box, which only this task uses, and only `end` frees.
        unsafe {
            let Some((inode, backing)) = adopt(iter, bio) else { return };
            let reserved = &mut *(*iter).iomap.private.cast::<Reservation>();
            let (mut writer, mut position) = (ops::writer(inode, false), start as u64);
            for (start, len) in (0..(*bio).bi_vcnt.into()).map(|index| buffer(bio, index)) {
                let blocks = FileBlocks { inode, backing: backing.clone(), start, len, position };
                writer.write(DirtyBlocks::direct(blocks, reserved.take((len / BLOCK_SIZE) as u64)));
                position += len as u64;
            }
            writer.finish();
        }
    }

    fn end_write(request: *mut c::kiocb, len: isize, status: c_int, _flags: u32) -> c_int {
        // SAFETY: The request's file is open on an inode of ours.
        let (inode, start) =
            unsafe { (File::from_raw((*request).ki_filp).inode(), (*request).ki_pos) };
        let end = start as u64 + len as u64;
        if len > 0 && end > inode.size() {
            // Of a write that failed, a part may have been stored.
            let size = if status == 0 { end } else { ops::stored_size(inode).unwrap_or(0) };
            // SAFETY: A write past the end is waited for, with the inode locked exclusively.
            unsafe { c::i_size_write(inode.as_raw(), size.max(inode.size()) as i64) };
        }
        status
    }
}
