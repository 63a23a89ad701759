// SPDX-License-Identifier: GPL-2.0

//! Whole blocks of a file that iomap counts as being read or written.

use super::direct::Bounce;
use crate::linux::block::IoCgroup;
use crate::linux::fs::Inode;
use crate::linux::{c, ops::BLOCK_SIZE};
use kernel::sync::Arc;

/// The memory that holds some blocks.
#[derive(Clone)]
pub(super) enum Backing {
    /// A folio of the file, which stays there, locked for a read or marked for a write.
    Cache(*mut c::folio),
    Bounce(Arc<Bounce>),
}

/// # Safety
///
/// `folio` is live, and holds the byte of its file at `position`.
pub(super) unsafe fn address_in(folio: *mut c::folio, position: u64) -> *mut u8 {
    // SAFETY: By the caller's promise.
    unsafe { c::folio_address(folio).byte_add((position - c::folio_pos(folio) as u64) as usize) }
        .cast()
}

/// # Invariants
///
/// `start` and `len` are at least one whole block, in `backing` or in a copy that the owner keeps.
/// iomap counts them as in flight until the owner is dropped, so `inode` stays live.
pub(crate) struct FileBlocks {
    pub(super) inode: *const Inode,
    pub(super) backing: Backing,
    pub(super) start: *mut u8,
    pub(super) len: usize,
    pub(super) position: u64,
}

// SAFETY: Any thread may end the I/O of a folio or of a bio.
unsafe impl Send for FileBlocks {}

impl FileBlocks {
    pub(crate) fn inode(&self) -> &Inode {
        // SAFETY: By the invariants.
        unsafe { &*self.inode }
    }

    /// Their numbers in the file.
    pub(crate) fn numbers(&self) -> core::ops::Range<u64> {
        let first = self.position / BLOCK_SIZE as u64;
        first..first + (self.len / BLOCK_SIZE) as u64
    }

    /// Whether they are of direct I/O, whose outcome goes straight to the caller.
    pub(crate) fn is_direct(&self) -> bool {
        matches!(self.backing, Backing::Bounce(_))
    }

    pub(super) fn direct_cgroup(&self) -> Option<&IoCgroup> {
        let Backing::Bounce(bounce) = &self.backing else { return None };
        Some(&bounce.cgroup)
    }

    /// Keeps the first `count` blocks, at least one, and returns the rest if there is any.
    pub(super) fn split_off(&mut self, count: u64) -> Option<Self> {
        let kept = (count.max(1) as usize).saturating_mul(BLOCK_SIZE);
        let len = self.len.checked_sub(kept).filter(|&len| len > 0)?;
        let (start, position) = (self.start.wrapping_add(kept), self.position + kept as u64);
        self.len = kept;
        Some(Self { backing: self.backing.clone(), start, len, position, ..*self })
    }
}
