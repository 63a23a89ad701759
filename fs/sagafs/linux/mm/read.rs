// SPDX-License-Identifier: GPL-2.0

//! Reading into the page cache.
//!
//! iomap keeps the state of each block of a folio, and is told that the whole file is mapped. It
//! then hands over each range that is not up to date, as [`UnreadBlocks`], and the filesystem looks
//! up where they are while their folio is locked. So no mapping can go stale.

use super::blocks::{address_in, Backing, FileBlocks};
use super::direct;
use crate::linux::block::{IoCgroup, Memory};
use crate::linux::fs::{File, Inode};
use crate::linux::ops::{ReadPiece, Reader, BLOCK_SIZE};
use crate::linux::{c, ops, require, to_count, to_status};
use kernel::alloc::flags::{GFP_KERNEL, GFP_KERNEL_ACCOUNT, GFP_NOWAIT};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

/// Blocks that wait for their contents. Dropping them ends their read with `outcome`.
///
/// # Invariants
///
/// The blocks are in their backing, are being read, and are used by nothing else.
pub(crate) struct UnreadBlocks {
    blocks: FileBlocks,
    pub(crate) outcome: Result,
}

ops::deref!(UnreadBlocks, blocks => FileBlocks);

/// Keeps a direct read from ending.
pub(crate) struct DirectReadRef {
    _backing: Backing,
}

// SAFETY: The backing is a bounce buffer, whose bio any task may end.
unsafe impl Send for DirectReadRef {}

impl UnreadBlocks {
    /// # Safety
    ///
    /// `blocks` meet the invariants.
    pub(super) unsafe fn new(blocks: FileBlocks) -> Self {
        Self { blocks, outcome: Err(EIO) }
    }

    /// Keeps the direct read that these blocks belong to, if any, from ending.
    pub(crate) fn direct_read_ref(&self) -> Option<DirectReadRef> {
        self.is_direct().then(|| DirectReadRef { _backing: self.backing.clone() })
    }

    /// The contents, which are arbitrary until they are filled.
    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: By the invariants, the range is ours alone.
        unsafe { core::slice::from_raw_parts_mut(self.start, self.len) }
    }

    /// Splits into the first `count` blocks, at least one, and the rest if there is any.
    pub(crate) fn split(mut self, count: u64) -> (Self, Option<Self>) {
        let rest = self.blocks.split_off(count).map(|blocks| Self { blocks, ..self });
        (self, rest)
    }
}

impl Drop for UnreadBlocks {
    fn drop(&mut self) {
        match self.backing {
            // SAFETY: iomap counts the range as being read, and this ends that once, in a task.
            Backing::Cache(folio) => unsafe {
                let offset = self.start as usize - c::folio_address(folio) as usize;
                c::flush_dcache_folio(folio);
                c::iomap_finish_folio_read(folio, offset, self.len, to_status(self.outcome));
            },
            Backing::Bounce(ref bounce) => bounce.note(self.outcome),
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
    /// None if the allocation would have to wait.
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
unsafe impl Memory for ReadPiece<UnreadBlocks> {
    fn buffer(&self) -> (*mut u8, usize) {
        match self {
            Self::Wanted(blocks) => (blocks.start, blocks.len),
            Self::Gap(gap) => (gap.start, gap.len),
        }
    }

    fn operation(&self) -> c::blk_opf_t {
        c::REQ_OP_READ
    }

    fn cgroup(&self) -> Option<&IoCgroup> {
        match self {
            Self::Wanted(blocks) => blocks.direct_cgroup(),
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

const READ_MAP: &c::iomap_ops = &c::iomap_ops { iomap_begin: Some(begin), ..zeroed!() };
const READ: &c::iomap_read_ops =
    &c::iomap_read_ops { read_folio_range: Some(read_range), ..zeroed!() };

/// Dropping the reader starts all the I/O that it has held back.
fn reader_to(start: i64, len: usize) -> Reader<UnreadBlocks> {
    Reader::new((start as u64 + len as u64) / BLOCK_SIZE as u64)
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
        let is_incomplete = c::folio_test_large(folio) && !c::folio_test_uptodate(folio);
        c::folio_put(folio);
        if is_incomplete {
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
        require(!is_large, EBUSY)
    }
}

/// One bad block fails a read of its whole folio. The good blocks before it are up to date by then,
/// so a read of one block at a time gets them, and ends short at the damage.
///
/// # Safety
///
/// The arguments are those of a running read.
unsafe fn read_by_blocks(request: *mut c::kiocb, target: *mut c::iov_iter) -> Result<usize> {
    let mut total = 0;
    loop {
        // SAFETY: By the caller's promise. The target regains what was cut off it.
        let count = to_count(unsafe {
            let (wanted, block) = (c::iov_iter_count(target), BLOCK_SIZE as u64);
            c::iov_iter_truncate(target, block - (*request).ki_pos as u64 % block);
            let cut = wanted - c::iov_iter_count(target);
            let count = c::filemap_read(request, target, 0);
            c::iov_iter_reexpand(target, c::iov_iter_count(target) + cut);
            count
        });
        match count {
            Ok(count @ 1..) => total += count,
            _ => return if total > 0 { Ok(total) } else { count },
        }
    }
}

callbacks! {
    fn begin(
        _inode: &Inode,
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

    fn read_range(
        iter: *const c::iomap_iter,
        context: *mut c::iomap_read_folio_ctx,
        len: usize,
    ) -> c_int {
        // SAFETY: The iterator's private data is a reader. Once we return zero, iomap counts `len`
        // bytes of the current folio from the iterator's position as being read, and it allows them
        // to be finished before that. They are whole blocks, as folios and our one mapping are.
        unsafe {
            let (folio, position, inode) =
                ((*context).cur_folio, (*iter).pos as u64, (*iter).inode.cast());
            let (backing, start) = (Backing::Cache(folio), address_in(folio, position));
            let blocks = UnreadBlocks::new(FileBlocks { inode, backing, start, len, position });
            (*(*iter).private.cast::<Reader<UnreadBlocks>>()).read(blocks);
        }
        0
    }

    pub(in crate::linux) fn read_folio(_file: *mut c::file, folio: *mut c::folio) -> c_int {
        let mut context = c::iomap_read_folio_ctx { ops: READ, cur_folio: folio, ..zeroed!() };
        // SAFETY: The folio is locked and ours, and iomap unlocks it. The reader outlives the call.
        unsafe {
            let mut reader = reader_to(c::folio_pos(folio), c::folio_size(folio));
            c::iomap_read_folio(READ_MAP, &mut context, (&raw mut reader).cast());
        }
        0
    }

    pub(in crate::linux) fn readahead(rac: *mut c::readahead_control) {
        let mut context = c::iomap_read_folio_ctx { ops: READ, rac, ..zeroed!() };
        // SAFETY: The folios are locked and ours. The reader outlives the call.
        unsafe {
            let mut reader = reader_to(c::readahead_pos(rac), c::readahead_length(rac));
            c::iomap_readahead(READ_MAP, &mut context, (&raw mut reader).cast());
        }
    }

    pub(in crate::linux) fn read_iter(
        request: *mut c::kiocb,
        target: *mut c::iov_iter,
    ) -> Result<usize> {
        // SAFETY: These are the callback's arguments, so the file is open on an inode of ours.
        unsafe {
            let file = File::from_raw((*request).ki_filp);
            ops::reading(file, c::iov_iter_count(target), || {
                if direct::can_bypass(request, target) {
                    return direct::read(file.inode(), request, target);
                }
                match to_count(c::filemap_read(request, target, 0)) {
                    Err(EIO) => read_by_blocks(request, target),
                    count => count,
                }
            })
        }
    }

    /// A folio with a bad block cannot be lent to a pipe, so its good blocks are copied.
    pub(in crate::linux) fn splice_read(
        file: &File,
        position: *mut i64,
        pipe: *mut c::pipe_inode_info,
        len: usize,
        flags: u32,
    ) -> Result<usize> {
        // SAFETY: These are the callback's arguments, which a call that fails leaves as they were.
        ops::reading(file, len, || unsafe {
            match to_count(c::filemap_splice_read(file.as_raw(), position, pipe, len, flags)) {
                Err(EIO) => {
                    to_count(c::copy_splice_read(file.as_raw(), position, pipe, len, flags))
                }
                count => count,
            }
        })
    }

    pub(in crate::linux) fn fault(fault: *mut c::vm_fault) -> u32 {
        // SAFETY: This is the callback's argument. A fault that ends in SIGBUS has kept its locks,
        // so its file is still open and it can be tried again.
        unsafe {
            let file = c::sagafs_fault_file(fault);
            if let Err(error) = ops::check_running(File::from_raw(file).inode()) {
                return c::vmf_fs_error(error.to_errno());
            }
            let result = c::filemap_fault(fault);
            if c::sagafs_is_sigbus(result)
                && read_page_alone(file, c::sagafs_fault_index(fault)).is_ok()
            {
                return c::filemap_fault(fault);
            }
            result
        }
    }
}
