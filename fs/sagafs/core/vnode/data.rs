//! Changing a file's extents.

use super::{Outcome, Transaction};
use crate::core::format::INLINE_MAX;
use crate::core::format::{verify, Address, Attach, Content, Dead, Extent, FileType, Item, Status};
use crate::core::format::{VnodeId, BLOCK_BYTES, BLOCK_SIZE, FILE_BLOCKS_MAX, FILE_SIZE_MAX};
use crate::core::space::Event;
use crate::core::sys::Vec;
use crate::core::{require, Error, Result};
use core::ops::Range;

/// The most items that one step of a truncation or a reclaim removes. It bounds how long the
/// fileset is locked, and how many nodes become dirty between two checks for space.
pub(super) const STEP_ITEMS: usize = 64;

impl Transaction<'_> {
    pub(super) fn attach(&mut self, attach: &Attach<'_>) -> Result<Outcome> {
        let &Attach { vnode, first, address, size, checksums, .. } = attach;
        let content = Content::Blocks {
            address,
            birth: self.generation,
            last_bytes: BLOCK_SIZE as u16,
            checksums,
        };
        self.write_extent(vnode, Extent { first, content }, size, Event::birth)
    }

    pub(super) fn inline(&mut self, vnode: VnodeId, block: u64, bytes: &[u8]) -> Result<Outcome> {
        require((1..=INLINE_MAX).contains(&bytes.len()), "inline data is empty or too long")?;
        if block >= FILE_BLOCKS_MAX {
            return Err(Error::FileTooLarge);
        }
        let size = block * BLOCK_BYTES + bytes.len() as u64;
        let content = Content::Inline { birth: self.generation, bytes };
        self.write_extent(vnode, Extent { first: block, content }, size, Event::birth)
    }

    /// Replaces the blocks that `extent` covers, and grows the file to `size`. `refer` makes the
    /// event for the new reference.
    pub(super) fn write_extent(
        &mut self,
        vnode: VnodeId,
        extent: Extent<'_>,
        size: u64,
        refer: fn(Address, u64) -> Event,
    ) -> Result<Outcome> {
        if size > FILE_SIZE_MAX || extent.first.saturating_add(extent.blocks()) > FILE_BLOCKS_MAX {
            return Err(Error::FileTooLarge);
        }
        let old = self.view().status(vnode)?;
        check_regular(&old)?;
        if old.trimming {
            return Ok(Outcome::MustTrim(vnode));
        }
        let mut new = Status { size: old.size.max(size), data_version: self.totals.version, ..old };
        // No data is ever stored past the end, where a later extension must find zeros.
        if let Some(mut extent) = extent.within(0..new.size.div_ceil(BLOCK_BYTES)) {
            if extent.end() * BLOCK_BYTES > new.size {
                extent = extent.clipped((new.size % BLOCK_BYTES) as u16);
            }
            if extent.first < old.extents_end() {
                self.punch(vnode, &mut new, extent.first..extent.end(), usize::MAX)?;
            }
            self.put_extent(vnode, &mut new, &extent)?;
            if let Content::Blocks { address, .. } = extent.content {
                self.events.push(refer(address, extent.blocks()))?;
            }
        }
        self.store(vnode, Some(&old), &mut new)?;
        Ok(Outcome::Done)
    }

    /// Sets the size. Space past the end stays only if it does not shrink and `keeps_overhang`.
    /// What one step cannot remove is left for [`Self::finish_trimming`].
    pub(super) fn resize(
        &mut self,
        vnode: VnodeId,
        status: &mut Status,
        size: u64,
        keeps_overhang: bool,
    ) -> Result<()> {
        check_regular(status)?;
        if size > FILE_SIZE_MAX {
            return Err(Error::FileTooLarge);
        }
        let shrinks = size < status.size || (status.overhangs && !keeps_overhang);
        (status.size, status.data_version) = (size, self.totals.version);
        if !shrinks {
            return Ok(());
        }
        status.overhangs = false;
        self.trim_some(vnode, status)?;
        let (last, bytes) = (size / BLOCK_BYTES, (size % BLOCK_BYTES) as u16);
        let mut copy = Vec::new();
        if let (Some(extent), true) =
            (self.copy_extent(vnode, last..last + 1, &mut copy)?, bytes > 0)
        {
            self.remove_extent(vnode, status, &extent)?;
            let clipped = extent.clipped(bytes);
            self.put_extent(vnode, status, &clipped)?;
            let cut_off = extent.stored_bytes() - clipped.stored_bytes();
            if cut_off > 0 {
                self.bury(Dead {
                    birth: extent.birth(),
                    address: Dead::INLINE,
                    blocks: 0,
                    bytes: cut_off,
                })?;
            }
        }
        Ok(())
    }

    /// Removes some extents past the end, starting with one that straddles it.
    pub(super) fn trim_some(&mut self, vnode: VnodeId, status: &mut Status) -> Result<()> {
        let beyond = status.size.div_ceil(BLOCK_BYTES)..FILE_BLOCKS_MAX;
        status.trimming = !self.punch(vnode, status, beyond, STEP_ITEMS)?;
        Ok(())
    }

    /// Makes `blocks` a hole, changing at most `limit` extents. Returns whether that was enough.
    pub(super) fn punch(
        &mut self,
        vnode: VnodeId,
        status: &mut Status,
        mut blocks: Range<u64>,
        limit: usize,
    ) -> Result<bool> {
        let mut copy = Vec::new();
        for _ in 0..limit {
            let Some(extent) = self.copy_extent(vnode, blocks.clone(), &mut copy)? else {
                return Ok(true);
            };
            self.remove_extent(vnode, status, &extent)?;
            for kept in [0..blocks.start, blocks.end..FILE_BLOCKS_MAX] {
                if let Some(part) = extent.within(kept) {
                    self.put_extent(vnode, status, &part)?;
                }
            }
            if let Some(part) = extent.within(blocks.clone()) {
                self.bury(part.to_dead())?;
            }
            blocks.start = extent.end();
        }
        Ok(false)
    }

    /// Frees data that the file has dropped, unless the fileset's origin has it too.
    fn bury(&mut self, dead: Dead) -> Result<()> {
        if dead.birth <= self.floor {
            self.totals.shared_bytes = self.totals.shared_bytes.saturating_sub(dead.bytes);
            self.dropped.push(dead)
        } else {
            Event::freeing(&dead).map_or(Ok(()), |event| self.events.push(event))
        }
    }

    /// The first extent that overlaps `blocks`, with its bytes in `copy`.
    fn copy_extent<'a>(
        &self,
        vnode: VnodeId,
        blocks: Range<u64>,
        copy: &'a mut Vec<u8>,
    ) -> Result<Option<Extent<'a>>> {
        if blocks.is_empty() {
            return Ok(None);
        }
        copy.clear();
        let last = self.view().extent_from(vnode, blocks.start, |extent| {
            if extent.first >= blocks.end {
                return Ok(None);
            }
            extent.copy_to(copy).map(|()| Some(extent.end() - 1))
        })?;
        last.flatten().map(|last| Extent::decode(last, copy)).transpose()
    }

    pub(super) fn put_extent(
        &mut self,
        vnode: VnodeId,
        status: &mut Status,
        extent: &Extent<'_>,
    ) -> Result<()> {
        status.stored_bytes += extent.stored_bytes();
        let (head, tail) = extent.encode();
        self.batch.put_joined(&Item::Data(extent.end() - 1).short_key(vnode), [&head, tail])
    }

    fn remove_extent(
        &mut self,
        vnode: VnodeId,
        status: &mut Status,
        extent: &Extent<'_>,
    ) -> Result<()> {
        let left = status.stored_bytes.checked_sub(extent.stored_bytes());
        status.stored_bytes = left.ok_or(Error::Corrupt("a file has more data than it counts"))?;
        verify(
            self.batch.remove(&Item::Data(extent.end() - 1).short_key(vnode))?,
            "an item is in the wrong leaf",
        )
    }
}

pub(crate) fn check_regular(status: &Status) -> Result<()> {
    match status.file_type {
        FileType::Regular => Ok(()),
        FileType::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid("only a regular file has data")),
    }
}
