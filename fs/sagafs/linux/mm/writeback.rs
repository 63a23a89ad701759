// SPDX-License-Identifier: GPL-2.0

//! Writing the page cache back.
//!
//! iomap finds the dirty blocks of each folio, and they go to the filesystem as [`DirtyBlocks`].
//! iomap's own bios are not used, because they end where the file's range does: here blocks from
//! all over a file share one bio.

use super::blocks::{address_in, Backing, FileBlocks};
use crate::linux::block::{plugged, IoCgroup, Memory};
use crate::linux::fs::Inode;
use crate::linux::ops::{Reservation, Writer, BLOCK_SIZE};
use crate::linux::{c, compat, host, ops};
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// Blocks under writeback. The superblock has stable writes, but a task that took a reference to a
/// page earlier, as for /proc/PID/mem, can still change it, and then dirties it again. So no Rust
/// reference to the bytes is ever made. Dropping them ends their writeback with `outcome`.
///
/// # Invariants
///
/// The blocks are being written. They are in their backing, or are one block in `_copy`.
pub(crate) struct DirtyBlocks {
    blocks: FileBlocks,
    cgroup: Option<IoCgroup>,
    _copy: Option<KVec<u8>>,
    pub(crate) file_end: u64,
    space: Reservation,
    operation: c::blk_opf_t,
    /// Their writeback began with nobody waiting for it.
    pub(crate) is_background: bool,
    /// An error reaches the direct writer, or else the next fsync.
    pub(crate) outcome: Result,
}

ops::deref!(DirtyBlocks, blocks => FileBlocks);

// SAFETY: Any thread may put a cgroup.
unsafe impl Send for DirtyBlocks {}

// SAFETY: By the invariants, the bytes stay until we are dropped, and a write only reads them.
unsafe impl Memory for DirtyBlocks {
    fn buffer(&self) -> (*mut u8, usize) {
        (self.start, self.len)
    }

    fn operation(&self) -> c::blk_opf_t {
        self.operation
    }

    fn cgroup(&self) -> Option<&IoCgroup> {
        self.cgroup.as_ref().or(self.direct_cgroup())
    }
}

impl DirtyBlocks {
    /// Blocks of a direct write, with their `space`.
    ///
    /// # Safety
    ///
    /// The arguments meet the invariants, and nothing changes the bytes.
    pub(super) unsafe fn direct(blocks: FileBlocks, space: Reservation) -> Self {
        let operation = c::REQ_OP_WRITE | c::REQ_SYNC | c::REQ_IDLE;
        let (cgroup, file_end, is_background, outcome) = (None, u64::MAX, false, Err(EIO));
        Self { blocks, cgroup, _copy: None, file_end, space, operation, is_background, outcome }
    }

    /// Identifies the cgroup that the write is charged to.
    pub(crate) fn cgroup_id(&self) -> usize {
        self.cgroup().map_or(0, IoCgroup::id)
    }

    /// Whether somebody waits for the blocks to be written.
    pub(crate) fn is_awaited(&self) -> bool {
        self.operation & c::REQ_SYNC != 0
    }

    /// The CRC-32C of one of the blocks, or of the last if there are fewer.
    pub(crate) fn crc32c(&self, index: usize) -> u32 {
        let block = self.start.wrapping_add((index * BLOCK_SIZE).min(self.len - BLOCK_SIZE));
        // SAFETY: By the invariants the block is mapped, and C only reads it.
        !unsafe { c::crc32c(!0, block.cast(), BLOCK_SIZE) }
    }

    /// Copies as much of the contents as `target` takes. Past the end of the file they are zeros.
    pub(crate) fn copy_to(&self, target: &mut [u8]) {
        // SAFETY: Both have the length. `target` is borrowed, and so is no part of the page cache.
        unsafe {
            c::memcpy(target.as_mut_ptr().cast(), self.start.cast(), target.len().min(self.len))
        };
    }

    /// Splits into the first `count` blocks, at least one, and the rest if there is any.
    pub(crate) fn split(mut self, count: u64) -> (Self, Option<Self>) {
        let Some(blocks) = self.blocks.split_off(count) else { return (self, None) };
        let kept = self.space.take(count.max(1));
        let (space, cgroup) = (core::mem::replace(&mut self.space, kept), self.cgroup.clone());
        let rest = Self { blocks, cgroup, _copy: None, space, ..self };
        (self, Some(rest))
    }
}

impl Drop for DirtyBlocks {
    fn drop(&mut self) {
        let space = core::mem::take(&mut self.space);
        let inode = self.inode();
        ops::return_space(inode, space);
        let folio = match self.backing {
            Backing::Cache(folio) => folio,
            Backing::Bounce(ref bounce) => return bounce.note(self.outcome),
        };
        if let Err(error) = self.outcome {
            ops::report_lost_write(inode, error);
            let (kind, errno) = (c::fserror_type_FSERR_BUFFERED_WRITE, error.to_errno());
            let (start, len) = (self.position as i64, self.len as u64);
            // SAFETY: The inode is live. fanotify's event takes a reference of its own, or is dropped.
            unsafe { c::fserror_report_io(inode.as_raw(), kind, start, len, errno, c::GFP_NOFS) };
        }
        let raw = inode.as_raw();
        // SAFETY: iomap counts the range as being written, and this ends that once.
        unsafe { c::iomap_finish_folio_write(raw, folio, self.len) };
    }
}

/// iomap's context comes first, so a pointer to it is a pointer to the whole.
#[repr(C)]
struct Pass {
    context: c::iomap_writepage_ctx,
    operation: c::blk_opf_t,
    writer: Writer<DirtyBlocks>,
}

/// `writeback_submit` is called only for a `wb_ctx`, which is never set.
const WRITEBACK: &c::iomap_writeback_ops =
    &c::iomap_writeback_ops { writeback_range: Some(write_range), ..zeroed!() };

/// Takes the first blocks of a dirty range for writeback.
///
/// # Safety
///
/// The arguments are those of a running `write_range`, which returns the length of the result.
unsafe fn take(
    pass: &Pass,
    folio: *mut c::folio,
    position: u64,
    len: usize,
    file_end: u64,
) -> Result<DirtyBlocks> {
    // SAFETY: The folio is locked, is in an inode of ours, and contains the range.
    let (inode, mut start, folio_end, pinned) = unsafe {
        let end = c::folio_pos(folio) as u64 + c::folio_size(folio) as u64;
        let inode = Inode::from_raw(pass.context.inode);
        (inode, address_in(folio, position), end, c::folio_maybe_dma_pinned(folio))
    };
    let first = position / BLOCK_SIZE as u64;
    let (len, space, _copy) = if pinned {
        // A device may change the folio, and dirty it again without a fault. So the checksum and
        // the write use a copy, and the space stays set aside for the next time.
        let mut copy: KVec<u8> = compat::zeros(BLOCK_SIZE, host::small_flags())?;
        // SAFETY: Both are a block long, and they are different memory.
        unsafe { c::memcpy(copy.as_mut_ptr().cast(), start.cast(), BLOCK_SIZE) };
        start = copy.as_mut_ptr();
        (BLOCK_SIZE, Reservation::default(), Some(copy))
    } else {
        // The blocks past the end of the file become clean without being written.
        let end = Some(position + len as u64).filter(|&end| end < file_end).unwrap_or(folio_end);
        (len, ops::take_space(inode, first..end / BLOCK_SIZE as u64), None)
    };
    let (operation, outcome) = (pass.operation, Err(EIO));
    // SAFETY: The pass is running, and the folio is locked.
    let (cgroup, is_background) = unsafe {
        c::wbc_account_cgroup_owner(pass.context.wbc, folio, len);
        (Some(IoCgroup::of_writeback(pass.context.wbc)), c::sagafs_is_background(pass.context.wbc))
    };
    let blocks = FileBlocks { inode, backing: Backing::Cache(folio), start, len, position };
    Ok(DirtyBlocks { blocks, cgroup, _copy, file_end, space, operation, is_background, outcome })
}

callbacks! {
    fn write_range(
        context: *mut c::iomap_writepage_ctx,
        folio: *mut c::folio,
        position: u64,
        len: u32,
        file_end: u64,
    ) -> Result<usize> {
        // SAFETY: The context starts a `Pass`, and iomap does not touch it during the call.
        let pass = unsafe { &mut *context.cast::<Pass>() };
        // SAFETY: These are the callback's arguments. iomap counts what we return as being written,
        // and allows it to be finished before that.
        let blocks = unsafe { take(pass, folio, position, len as usize, file_end) }?;
        let len = blocks.len;
        pass.writer.write(blocks);
        Ok(len)
    }

    pub(in crate::linux) fn writepages(
        mapping: *mut c::address_space,
        wbc: *mut c::writeback_control,
    ) -> c_int {
        // SAFETY: The mapping is of an inode of ours, and the control is valid.
        let (inode, flags, awaited, is_periodic) = unsafe {
            let inode = Inode::from_raw((*mapping).host);
            (
                inode,
                c::wbc_to_write_flags(wbc),
                c::sagafs_is_single_sync(wbc),
                c::sagafs_is_periodic(wbc),
            )
        };
        // An inode that stays dirty is queued again.
        if is_periodic && ops::is_delayed(inode) {
            return 0;
        }
        let mut context =
            c::iomap_writepage_ctx { inode: inode.as_raw(), wbc, ops: WRITEBACK, ..zeroed!() };
        // iomap expects no completion for a range that the context calls a hole.
        context.iomap.type_ = c::IOMAP_MAPPED;
        let (operation, writer) = (c::REQ_OP_WRITE | flags, ops::writer(inode, awaited));
        let mut pass = Pass { context, operation, writer };
        // SAFETY: The inode is live, and the guard unlocks what was just locked.
        let _no_resize = unsafe {
            c::down_read(inode.writeback_lock.get());
            ScopeGuard::new(|| c::up_read(inode.writeback_lock.get()))
        };
        plugged(|| {
            // SAFETY: The context is filled in, and starts a `Pass` that outlives the call.
            let status = unsafe { c::iomap_writepages((&raw mut pass).cast()) };
            pass.writer.finish();
            status
        })
    }
}
