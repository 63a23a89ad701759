//! Finding the commits that follow a checkpoint.
//!
//! The whole runway is searched, so a record is found even if those before it are bad. Each says
//! how much of the journal had been flushed when it was made. A gap above the highest such mark is
//! the tail that the crash tore. A gap below it is damage.
//!
//! Carried data above that mark may not have arrived. Then its file loses its data from there on,
//! and all other changes are kept.

use super::Journal;
use crate::core::format::{verify, Attach, Change, FilesetId, Reader, RecordHeader, Superblock};
use crate::core::format::{VnodeId, BLOCK_SIZE, COMMIT_MAX, SEGMENT_BLOCKS};
use crate::core::sys::{self, crc32c, Buffer, Vec};
use crate::core::{Error, Result};

/// More files than two commits without a barrier can carry data for.
const TORN_FILES_MAX: usize = 8192;

/// What to do with a change that was found.
pub enum Replay<'a> {
    /// Apply the change.
    Apply(&'a Change<'a>),
    /// The change would have written the file from this block on, but its data is torn or damaged.
    Drop(VnodeId, u64),
}

/// What a search of the runway found.
#[derive(Default)]
struct Found {
    records: Vec<RecordHeader>,
    /// The position up to which the last unreadable block follows.
    unreadable: Option<u64>,
    /// The highest position that a torn or damaged record claims.
    broken: Option<u64>,
}

/// How far the journal could be followed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replayed {
    /// The commits that were applied.
    pub commits: u64,
    /// Commits that had been flushed were lost.
    pub damaged: bool,
    /// A part of a further commit was found.
    pub has_torn_tail: bool,
}

impl Journal {
    /// Passes each change of each whole commit after `checkpoint` to `apply`, in order.
    pub fn replay(
        &self,
        checkpoint: &Superblock,
        apply: &mut dyn FnMut(FilesetId, Replay<'_>) -> Result<()>,
    ) -> Result<Replayed> {
        if checkpoint.runway.is_empty() {
            return Ok(Replayed::default());
        }
        let buffer = &mut Buffer::zeroed(SEGMENT_BLOCKS as usize)?;
        let Found { records, unreadable, broken } = self.find_records(checkpoint, buffer)?;
        let flushed = records.iter().map(|record| record.flushed).max().unwrap_or(0);

        let (mut reached, mut commits) = (checkpoint.position, 0);
        let (mut commit, mut torn, mut damaged) = (Vec::new(), Vec::new(), false);
        for record in records.iter().filter(|record| record.end() > checkpoint.position) {
            let next = reached + commit.len() as u64;
            if record.length > 0 && record.end() == next {
                // The second copy of the record before.
                continue;
            }
            // Only at the start can the checkpoint hold a part of a record already.
            if record.position > next || (record.position < next && next > checkpoint.position) {
                break;
            }
            self.volume.read(record.place, buffer, 0..record.blocks())?;
            let (_, changes) = RecordHeader::decode(buffer, checkpoint.epoch, record.place)
                .filter(|(again, _)| again == record)
                .ok_or(Error::Checksum("a commit record"))?;
            verify(commit.len() + changes.len() <= COMMIT_MAX, "a commit is too long")?;
            commit.extend_from_slice(&changes[(next - record.position) as usize..])?;
            if !record.ends_commit {
                continue;
            }
            let is_flushed = record.end() <= flushed;
            if !is_flushed {
                match self.has_unkeyed_data(&commit, buffer) {
                    Ok(true) => {}
                    Ok(false) => break,
                    // The commit may have been whole, so it cannot pass for a torn one.
                    Err(Error::ReadFailed(_)) => {
                        damaged = true;
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }
            damaged |=
                self.replay_commit(checkpoint, (&commit, is_flushed), &mut torn, buffer, apply)?;
            reached = record.end();
            commits += 1;
            commit.clear();
        }
        // A block that cannot be read, after the last good record, may be the next one.
        damaged |= flushed > reached || unreadable >= Some(reached);
        let has_torn_tail = broken >= Some(reached) || records.iter().any(|it| it.end() > reached);
        Ok(Replayed { commits, damaged, has_torn_tail })
    }

    /// Returns whether data was dropped that could not be read, and so may have been whole.
    fn replay_commit(
        &self,
        checkpoint: &Superblock,
        (commit, is_flushed): (&[u8], bool),
        torn: &mut Vec<(FilesetId, VnodeId)>,
        buffer: &mut Buffer,
        apply: &mut dyn FnMut(FilesetId, Replay<'_>) -> Result<()>,
    ) -> Result<bool> {
        let mut any_unreadable = false;
        each_change(commit, |fileset, change| {
            let (vnode, block) = match *change {
                Change::Attach(Attach { vnode, first, .. }) => (vnode, first),
                Change::Inline { vnode, block, .. } => (vnode, block),
                _ => return apply(fileset, Replay::Apply(change)),
            };
            if torn.contains(&(fileset, vnode)) {
                return apply(fileset, Replay::Drop(vnode, block));
            }
            if let Change::Attach(attach) = change {
                if let Some(digest) = attach.digest.filter(|_| !is_flushed) {
                    let found = self.read_attached(attach, buffer);
                    let hash = |data| RecordHeader::digest(checkpoint.epoch, attach.address, data);
                    match found.map(hash) {
                        Ok(found) if found == digest => {}
                        found @ (Ok(_) | Err(Error::ReadFailed(_))) => {
                            any_unreadable |= found.is_err();
                            verify(torn.len() < TORN_FILES_MAX, "a commit carries too much")?;
                            torn.push((fileset, vnode))?;
                            return apply(fileset, Replay::Drop(vnode, block));
                        }
                        Err(error) => return Err(error),
                    }
                }
                self.space.adopt(attach, checkpoint)?;
            }
            apply(fileset, Replay::Apply(change))
        })?;
        Ok(any_unreadable)
    }

    fn read_attached<'a>(&self, attach: &Attach<'_>, buffer: &'a mut Buffer) -> Result<&'a [u8]> {
        let blocks = attach.blocks() as usize;
        self.volume.read(attach.place, buffer, 0..blocks).map(|()| &buffer[..blocks * BLOCK_SIZE])
    }

    fn find_records(&self, checkpoint: &Superblock, buffer: &mut Buffer) -> Result<Found> {
        let Found { mut records, mut unreadable, mut broken } = Found::default();
        for &segment in checkpoint.runway.iter() {
            let blocks = SEGMENT_BLOCKS as usize;
            let at_once = self.volume.read(segment.place(0), buffer, 0..blocks).is_ok();
            let mut last_bad = None;
            for block in (0..blocks).filter(|_| !at_once) {
                match self.volume.read(segment.place(block as u64), buffer, block..block + 1) {
                    Err(Error::ReadFailed(_)) => {
                        buffer[block * BLOCK_SIZE..][..BLOCK_SIZE].fill(0);
                        last_bad = Some(block);
                    }
                    result => result?,
                }
            }
            let mut block = 0;
            while block < blocks {
                if last_bad == Some(block) {
                    let before = records.last().map_or(0, RecordHeader::end);
                    unreadable = Some(before.max(checkpoint.position));
                }
                let place = segment.place(block as u64);
                let bytes = &buffer[block * BLOCK_SIZE..];
                let found = RecordHeader::decode(bytes, checkpoint.epoch, place);
                if found.is_none() {
                    broken =
                        broken.max(RecordHeader::claimed_position(bytes, checkpoint.epoch, place));
                }
                block += found.map_or(1, |(header, _)| header.blocks());
                found.map(|(header, _)| records.push(header)).transpose()?;
            }
            sys::relax();
        }
        Ok(Found { records, unreadable, broken })
    }

    /// Format 1 has no barriers and no digests. There any data may share a flush with its record,
    /// and a commit that lacks some is torn as a whole.
    fn has_unkeyed_data(&self, commit: &[u8], buffer: &mut Buffer) -> Result<bool> {
        let mut whole = true;
        each_change(commit, |_, change| {
            if let (Change::Attach(attach @ Attach { digest: None, .. }), true) = (change, whole) {
                let found = self
                    .read_attached(attach, buffer)?
                    .chunks(BLOCK_SIZE)
                    .map(|block| crc32c(block).to_le_bytes());
                whole =
                    attach.checksums.chunks(4).zip(found).all(|(wanted, found)| wanted == found);
            }
            Ok(())
        })?;
        Ok(whole)
    }
}

fn each_change(
    commit: &[u8],
    mut visit: impl FnMut(FilesetId, &Change<'_>) -> Result<()>,
) -> Result<()> {
    let mut reader = Reader::new(commit);
    while reader.remaining() > 0 {
        let (fileset, change) = Change::decode(&mut reader)?;
        visit(fileset, &change)?;
        sys::relax();
    }
    Ok(())
}
