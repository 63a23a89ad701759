// SPDX-License-Identifier: GPL-2.0

//! Reading into the page cache.
//!
//! iomap keeps the state of each block of a folio, and is told that the whole file is mapped. It
//! then hands over each range that is not up to date, as [`UnreadBlocks`], and the filesystem looks
//! up where they are while their folio is locked. So no mapping can go stale.

use super::busy::BusyOps;
use super::direct::{self, Home};
use super::host::Device;
use super::inode::Inode;
use super::payer::Payer;
use super::transfer::Memory;
use super::{c, from_count, zeroed, Operations, Tables};
use crate::core::format::{FileFlags, Place, BLOCK_SIZE};
use crate::core::io::read::{Piece, Unread};
use kernel::alloc::flags::{GFP_KERNEL, GFP_KERNEL_ACCOUNT, GFP_NOWAIT};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

/// Enough segments that a disk stays busy while the reader is not.
const STREAM_READAHEAD_BYTES: u32 = 16 << 20;

/// How a filesystem reads.
pub(crate) trait ReadOps: BusyOps {
    /// The state of one read or readahead. Dropping it must start all the I/O that it holds back.
    type Reader;

    /// Starts a read whose blocks will come in order, all of them before the block `end`.
    fn reader(end: u64) -> Self::Reader;
    /// Fills `blocks`, now or later.
    fn read(reader: &mut Self::Reader, blocks: UnreadBlocks<Self>);
}

/// Blocks that wait for their contents. Dropping them fails them, unless they were
/// [accepted](Self::accept).
///
/// # Invariants
///
/// `start` and `len` are whole blocks of the home's memory, which nothing else uses. iomap counts
/// them as being read, so `inode` stays live.
pub(crate) struct UnreadBlocks<T: ReadOps> {
    inode: *const Inode<T>,
    home: Home<T>,
    start: *mut u8,
    len: usize,
    first: u64,
    outcome: Result,
}

// SAFETY: Any thread may end the read of a folio or of a bio.
unsafe impl<T: ReadOps> Send for UnreadBlocks<T> {}

/// Keeps a direct read from ending.
pub(crate) struct HeldOpen<T: ReadOps> {
    _home: Home<T>,
}

// SAFETY: It holds a bounce buffer, and any task may end the bio of one.
unsafe impl<T: ReadOps> Send for HeldOpen<T> {}

impl<T: ReadOps> UnreadBlocks<T> {
    /// # Safety
    ///
    /// The arguments meet the invariants.
    pub(super) unsafe fn new(
        inode: &Inode<T>,
        home: Home<T>,
        (start, len): (*mut u8, usize),
        position: i64,
    ) -> Self {
        let first = position as u64 / BLOCK_SIZE as u64;
        Self { inode, home, start, len, first, outcome: Err(EIO) }
    }

    /// The file.
    pub(crate) fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants.
        unsafe { &*self.inode }
    }

    /// Whether the caller has asked to bypass all caches.
    pub(crate) fn is_direct(&self) -> bool {
        matches!(self.home, Home::Bounce(_))
    }

    /// Keeps the direct read that these blocks belong to, if any, from ending.
    pub(crate) fn hold_open(&self) -> Option<HeldOpen<T>> {
        matches!(self.home, Home::Bounce(_)).then(|| HeldOpen { _home: self.home.clone() })
    }

    /// The number of the first block in the file.
    pub(crate) fn first(&self) -> u64 {
        self.first
    }

    /// How many blocks there are. It is never zero.
    pub(crate) fn count(&self) -> u64 {
        (self.len / BLOCK_SIZE) as u64
    }

    /// The contents, which are arbitrary until they are filled.
    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: By the invariants, the range is ours alone.
        unsafe { core::slice::from_raw_parts_mut(self.start, self.len) }
    }

    /// Fills the blocks from `place` on, and waits for that.
    pub(crate) fn fill(&mut self, device: &Device, place: Place) -> crate::core::Result<()> {
        device.read_into(&[(place, 0..self.count() as usize)], self.bytes(), c::REQ_META)
    }

    /// Splits into the first `count` blocks, at least one, and the rest if there is any.
    pub(crate) fn split(mut self, count: u64) -> (Self, Option<Self>) {
        let count = count.clamp(1, self.count());
        let len = count as usize * BLOCK_SIZE;
        let rest = (len < self.len).then(|| Self {
            home: self.home.clone(),
            start: self.start.wrapping_add(len),
            len: self.len - len,
            first: self.first + count,
            ..self
        });
        self.len = len;
        (self, rest)
    }

    /// Marks the blocks as up to date.
    pub(crate) fn accept(mut self) {
        self.outcome = Ok(());
    }
}

impl<T: ReadOps> Drop for UnreadBlocks<T> {
    fn drop(&mut self) {
        match self.home {
            // SAFETY: iomap counts the range as being read, and this ends that once, in a task.
            Home::Cache(folio) => unsafe {
                let offset = self.start as usize - c::folio_address(folio) as usize;
                c::flush_dcache_folio(folio);
                c::iomap_finish_folio_read(folio, offset, self.len, super::to_status(self.outcome));
            },
            Home::Bounce(ref bounce) => bounce.note(self.outcome),
        }
    }
}

/// Room, from kmalloc, for whole blocks that nobody looks at.
pub(crate) struct Gap {
    start: *mut u8,
    len: usize,
    _memory: KVec<u8>,
}

// SAFETY: The pointer is to memory that it owns.
unsafe impl Send for Gap {}

impl Gap {
    /// None unless the memory is at hand.
    pub(crate) fn new(blocks: u8) -> Option<Self> {
        let len = usize::from(blocks) * BLOCK_SIZE;
        // The reader's cgroup pays, since its throttled reads can keep many of these waiting. A direct
        // read that a worker starts is charged to nobody, but the limit on bouncing bounds those.
        let flags = GFP_NOWAIT | (GFP_KERNEL_ACCOUNT & !GFP_KERNEL);
        let mut memory = KVec::with_capacity(len, flags).ok().filter(|_| len > 0)?;
        Some(Self { start: memory.as_mut_ptr(), len, _memory: memory })
    }
}

// SAFETY: Wanted blocks are ours to fill, by their invariants. A gap is one allocation, which kmalloc
// aligns to a block, and which nothing else uses.
unsafe impl<T: ReadOps> Memory for Piece<UnreadBlocks<T>>
where
    UnreadBlocks<T>: Unread<Gap = Gap>,
{
    fn span(&self) -> (*mut u8, usize) {
        match self {
            Self::Wanted(blocks) => (blocks.start, blocks.len),
            Self::Gap(gap) => (gap.start, gap.len),
        }
    }

    fn operation(&self) -> c::blk_opf_t {
        c::REQ_OP_READ
    }

    fn payer(&self) -> Option<&Payer> {
        match self {
            Self::Wanted(blocks) => blocks.home.payer(),
            Self::Gap(_) => None,
        }
    }
}

/// Tells iomap that a range has contents, without saying where.
///
/// # Safety
///
/// `map` is valid for writing.
pub(super) unsafe fn map_opaque(map: *mut c::iomap, start: i64, len: u64) {
    let opaque = c::iomap { type_: c::IOMAP_MAPPED, offset: start, length: len, ..zeroed!() };
    // SAFETY: By the caller's promise.
    unsafe { map.write(opaque) };
}

/// # Safety
///
/// iomap calls it.
unsafe extern "C" fn begin(
    _inode: *mut c::inode,
    start: i64,
    len: i64,
    _flags: u32,
    map: *mut c::iomap,
    _source: *mut c::iomap,
) -> c_int {
    // SAFETY: The map is ours to fill in.
    unsafe { map_opaque(map, start, len as u64) };
    0
}

impl<T: Operations> Tables<T> {
    const READ_MAP: &'static c::iomap_ops = &c::iomap_ops { iomap_begin: Some(begin), ..zeroed!() };
    const READ: &'static c::iomap_read_ops =
        &c::iomap_read_ops { read_folio_range: Some(read_range::<T>), ..zeroed!() };
}

/// # Safety
///
/// iomap calls it, with a `T::Reader` as the iterator's private data.
unsafe extern "C" fn read_range<T: Operations>(
    iter: *const c::iomap_iter,
    context: *mut c::iomap_read_folio_ctx,
    len: usize,
) -> c_int {
    // SAFETY: Once we return zero, iomap counts `len` bytes of the current folio from the
    // iterator's position as being read, and it allows them to be finished before that. They are
    // whole blocks, as folios and our one mapping are.
    unsafe {
        let (folio, position) = ((*context).cur_folio, (*iter).pos);
        let offset = (position - c::folio_pos(folio)) as usize;
        let span = (c::folio_address(folio).cast::<u8>().add(offset), len);
        let inode = Inode::from_raw((*iter).inode);
        let blocks = UnreadBlocks::new(inode, Home::Cache(folio), span, position);
        T::read(&mut *(*iter).private.cast(), blocks);
    }
    0
}

/// The VFS sets a file's readahead after it has been opened, so each read sees to that of a stream.
///
/// # Safety
///
/// `file` is open on `inode`.
unsafe fn deepen_readahead<T: Operations>(file: *mut c::file, inode: &Inode<T>) {
    if inode.flags().has(FileFlags::STREAM) {
        // SAFETY: By the caller's promise.
        unsafe { c::sagafs_set_readahead(file, STREAM_READAHEAD_BYTES) };
    }
}

fn end_block(start: i64, len: usize) -> u64 {
    (start as u64 + len as u64) / BLOCK_SIZE as u64
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn read_folio<T: Operations>(
    _file: *mut c::file,
    folio: *mut c::folio,
) -> c_int {
    let mut context =
        c::iomap_read_folio_ctx { ops: Tables::<T>::READ, cur_folio: folio, ..zeroed!() };
    // SAFETY: The folio is locked and ours, and iomap unlocks it. The reader outlives the call.
    unsafe {
        let mut reader = T::reader(end_block(c::folio_pos(folio), c::folio_size(folio)));
        c::iomap_read_folio(Tables::<T>::READ_MAP, &mut context, (&raw mut reader).cast());
    }
    0
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn readahead<T: Operations>(rac: *mut c::readahead_control) {
    let mut context = c::iomap_read_folio_ctx { ops: Tables::<T>::READ, rac, ..zeroed!() };
    // SAFETY: The folios are locked and ours. The reader outlives the call.
    unsafe {
        let mut reader = T::reader(end_block(c::readahead_pos(rac), c::readahead_length(rac)));
        c::iomap_readahead(Tables::<T>::READ_MAP, &mut context, (&raw mut reader).cast());
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn read_iter<T: Operations>(
    request: *mut c::kiocb,
    target: *mut c::iov_iter,
) -> isize {
    // SAFETY: These are the callback's arguments, so the file is open on an inode of ours.
    let count = unsafe {
        let inode = Inode::<T>::from_raw((*(*request).ki_filp).f_inode);
        if let Err(error) = T::check_up(inode) {
            return from_count(Err(error));
        }
        if direct::can_bypass(request, target) {
            return from_count(direct::read(inode, request, target));
        }
        deepen_readahead((*request).ki_filp, inode);
        c::filemap_read(request, target, 0)
    };
    if count != EIO.to_errno() as isize {
        return count;
    }
    // One bad block fails a read of its whole folio. The good blocks before it are up to date by
    // now, so a read of one block at a time gets them, and ends short at the damage.
    let mut total = 0;
    loop {
        // SAFETY: These are the callback's arguments, and the target regains what was cut off it.
        let count = unsafe {
            let wanted = c::iov_iter_count(target);
            c::iov_iter_truncate(
                target,
                BLOCK_SIZE as u64 - (*request).ki_pos as u64 % BLOCK_SIZE as u64,
            );
            let cut = wanted - c::iov_iter_count(target);
            let count = c::filemap_read(request, target, 0);
            c::iov_iter_reexpand(target, c::iov_iter_count(target) + cut);
            count
        };
        if count <= 0 {
            return if total > 0 { total } else { count };
        }
        total += count;
    }
}

/// A folio with a bad block cannot be lent to a pipe, so its good blocks are copied.
///
/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn splice_read<T: Operations>(
    file: *mut c::file,
    position: *mut i64,
    pipe: *mut c::pipe_inode_info,
    len: usize,
    flags: u32,
) -> isize {
    // SAFETY: These are the callback's arguments, which a call that fails leaves as they were.
    unsafe {
        let inode = Inode::<T>::from_raw((*file).f_inode);
        if let Err(error) = T::check_up(inode) {
            return from_count(Err(error));
        }
        deepen_readahead(file, inode);
        let count = c::filemap_splice_read(file, position, pipe, len, flags);
        if count != EIO.to_errno() as isize {
            return count;
        }
        c::copy_splice_read(file, position, pipe, len, flags)
    }
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn fault<T: Operations>(fault: *mut c::vm_fault) -> c::vm_fault_t {
    // SAFETY: This is the callback's argument. A fault that ends in SIGBUS has kept its locks, so
    // its file is still open and it can be tried again.
    unsafe {
        if let Err(error) = T::check_up(Inode::from_raw((*c::sagafs_fault_file(fault)).f_inode)) {
            return c::vmf_fs_error(error.to_errno());
        }
        let result = c::filemap_fault(fault);
        if c::sagafs_is_sigbus(result)
            && read_page_alone(c::sagafs_fault_file(fault), c::sagafs_fault_index(fault)).is_ok()
        {
            return c::filemap_fault(fault);
        }
        result
    }
}

/// Only a folio that is wholly up to date can be mapped, so one bad block would cost a mapping all
/// its neighbours. This replaces such a folio with one for just the page at `index`.
///
/// # Safety
///
/// `file` is open on an inode of ours, and the caller has none of its folios locked.
unsafe fn read_page_alone(file: *mut c::file, index: usize) -> Result {
    // SAFETY: The file keeps its mapping live, and the folio is used only until it is put.
    unsafe {
        let mapping = (*file).f_mapping;
        let folio = from_err_ptr(c::filemap_get_folio(mapping, index))?;
        let is_spoilt = c::folio_test_large(folio) && !c::folio_test_uptodate(folio);
        c::folio_put(folio);
        if is_spoilt {
            cache_page_alone(file, index)
        } else {
            Err(EIO)
        }
    }
}

/// Replaces the large folio that has the page at `index` with a folio of just that page. It fails
/// with `EBUSY` if the large one stays.
///
/// # Safety
///
/// As for [`read_page_alone`].
pub(super) unsafe fn cache_page_alone(file: *mut c::file, index: usize) -> Result {
    // SAFETY: The file keeps its mapping live, and the folio is used only until it is put. Folios
    // are added under `invalidate_lock`.
    unsafe {
        let (mapping, start) = ((*file).f_mapping, (index * kernel::page::PAGE_SIZE) as i64);
        // Some of its blocks may be dirty.
        to_result(c::filemap_write_and_wait_range(mapping, start, start))?;
        c::filemap_invalidate_lock_shared(mapping);
        c::invalidate_inode_pages2_range(mapping, index, index);
        let alone = from_err_ptr(c::read_cache_folio(mapping, index, None, file));
        c::filemap_invalidate_unlock_shared(mapping);
        let folio = alone?;
        let is_large = c::folio_test_large(folio);
        c::folio_put(folio);
        (!is_large).then_some(()).ok_or(EBUSY)
    }
}
