//! A device that keeps what is written to it in memory, in order, for a later replay.

use crate::{Options, Result, Stage};
use sagafs_core::format::{Place, SegmentId, BLOCK_BYTES, BLOCK_SIZE, SUPERBLOCK_SEGMENTS};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::sys::Fault;
use sagafs_core::Error;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Fills `bytes`, which are whole blocks, from `place` on.
pub fn read(device: &dyn BlockDevice, place: Place, bytes: &mut [u8]) -> sagafs_core::Result<()> {
    let offset = place.0.saturating_mul(BLOCK_BYTES);
    let inside = offset.saturating_add(bytes.len() as u64) <= device.size();
    let read = if inside { device.read_at(offset, bytes) } else { Err(Fault::Away.into()) };
    read.map_err(|error| Error::read_failed(place, error.into()))
}

/// Like [`read`], but a block that cannot be read is left as zeros. Returns the indexes of those.
pub fn read_around_faults(device: &dyn BlockDevice, place: Place, bytes: &mut [u8]) -> Vec<u64> {
    let mut unreadable = Vec::new();
    if read(device, place, bytes).is_err() {
        for (index, block) in (0..).zip(bytes.chunks_mut(BLOCK_SIZE)) {
            if read(device, place.plus(index), block).is_err() {
                block.fill(0);
                unreadable.push(index);
            }
        }
    }
    unreadable
}

enum Request {
    Write(Place, Arc<[u8]>),
    Flush,
}

#[derive(Default)]
struct Changes {
    requests: Vec<Request>,
    /// The write that each changed block was last part of, and where in it the block starts.
    blocks: BTreeMap<u64, (Arc<[u8]>, usize)>,
}

/// A copy-on-write view of a device.
pub struct Overlay {
    base: Arc<dyn BlockDevice>,
    changes: Mutex<Changes>,
    lenient: AtomicBool,
}

impl Overlay {
    pub fn new(base: &Arc<dyn BlockDevice>) -> Arc<Self> {
        Arc::new(Self { base: base.clone(), changes: Mutex::default(), lenient: false.into() })
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says whether unreadable blocks read as zeros, which their checksums then reject.
    pub fn set_lenient(&self, lenient: bool) {
        self.lenient.store(lenient, Relaxed);
    }

    /// Changes what is read, but not what is replayed.
    pub fn pretend(&self, place: Place, bytes: &[u8]) -> Arc<[u8]> {
        let bytes: Arc<[u8]> = bytes.into();
        let starts = (0..bytes.len()).step_by(BLOCK_SIZE);
        self.changes().blocks.extend((place.0..).zip(starts.map(|start| (bytes.clone(), start))));
        bytes
    }

    pub fn write(&self, place: Place, bytes: &[u8]) {
        let bytes = self.pretend(place, bytes);
        self.changes().requests.push(Request::Write(place, bytes));
    }

    /// All writes so far must be durable before any later one.
    pub fn barrier(&self) {
        self.changes().requests.push(Request::Flush);
    }

    /// Whether anything was written to a segment that is `chosen`.
    pub fn wrote_to(&self, chosen: impl Fn(SegmentId) -> bool) -> bool {
        self.changes().blocks.keys().any(|&place| chosen(Place(place).segment()))
    }

    /// Makes the same requests of the device below. As in a checkpoint, it is enough that one
    /// superblock between two flushes can be written.
    pub fn replay(&self, options: &Options<'_>) -> Result<()> {
        let changes = self.changes();
        let mut superblock = None;
        for (index, request) in changes.requests.iter().enumerate() {
            match request {
                Request::Write(place, bytes) => {
                    let written = self.base.write_at(place.0 * BLOCK_BYTES, bytes);
                    let written =
                        written.map_err(|error| Error::write_failed(*place, error.into()));
                    match is_superblock(*place) {
                        true => superblock = Some(written.or(superblock.unwrap_or(written))),
                        false => written?,
                    }
                }
                Request::Flush => {
                    superblock.take().transpose()?;
                    self.base.flush().map_err(|_| Error::FlushFailed)?;
                }
            }
            options.tell(Stage::Writing, index + 1, changes.requests.len());
        }
        Ok(())
    }
}

fn is_superblock(place: Place) -> bool {
    SUPERBLOCK_SEGMENTS.contains(&place.segment())
}

impl BlockDevice for Overlay {
    fn size(&self) -> u64 {
        self.base.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let changes = self.changes();
        let (first, count) = (offset / BLOCK_BYTES, bytes.len() / BLOCK_SIZE);
        let changed = changes.blocks.range(first..first + count as u64);
        if changed.clone().count() < count {
            let unreadable = read_around_faults(&*self.base, Place(first), bytes);
            let hidden = |index: &u64| changes.blocks.contains_key(&(first + index));
            if !self.lenient.load(Relaxed) && !unreadable.iter().all(hidden) {
                return Err(io::Error::other("the device failed to read"));
            }
        }
        for (block, (source, start)) in changed {
            bytes[(block - first) as usize * BLOCK_SIZE..][..BLOCK_SIZE]
                .copy_from_slice(&source[*start..][..BLOCK_SIZE]);
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write(Place(offset / BLOCK_BYTES), bytes);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.barrier();
        Ok(())
    }
}
