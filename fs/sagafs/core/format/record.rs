//! The header of a commit record.
//!
//! The journal is one endless stream of encoded changes, and a *position* counts its bytes. A
//! record holds a stretch of that stream. A commit is one or more records in a row.

use super::{verify, Address, Place, Reader, Sink, BLOCK_SIZE};
use crate::core::sys::{crc32c, siphash};
use crate::core::Result;

/// The bytes before the changes.
pub const RECORD_HEADER: usize = 48;
/// The most bytes of changes in a commit. A checkpoint is a cheaper way to save more.
pub const COMMIT_MAX: usize = 4 << 20;

const MAGIC: [u8; 4] = *b"sgCR";

/// The start of a commit record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordHeader {
    /// The superblock's secret epoch. It shuts out records from an earlier mkfs or mount, and file
    /// data that imitates a record.
    pub epoch: u64,
    /// Where the record is, so that a copy of it elsewhere is no record.
    pub place: Place,
    /// The position of its first byte of changes.
    pub position: u64,
    /// All before this position was durable when the record was made.
    pub flushed: u64,
    /// How many bytes of changes follow.
    pub length: u32,
    /// It is the last record of its commit.
    pub ends_commit: bool,
    /// Its checksum is keyed, since no flush lies between it and the end of its commit. A CRC is
    /// linear: what a lost sector held before can have the same.
    pub is_keyed: bool,
}

impl RecordHeader {
    /// The blocks of a record with `length` bytes of changes.
    pub fn blocks_for(length: usize) -> usize {
        (RECORD_HEADER + length).div_ceil(BLOCK_SIZE)
    }

    /// The blocks of this record.
    pub fn blocks(&self) -> usize {
        Self::blocks_for(self.length as usize)
    }

    /// The position after its last byte of changes.
    pub fn end(&self) -> u64 {
        self.position + u64::from(self.length)
    }

    /// Writes the header at the start of `record`, whose changes are in place.
    pub fn seal(&self, record: &mut [u8]) {
        let mut sink = &mut record[4..RECORD_HEADER];
        sink.raw(&MAGIC);
        for field in [self.epoch, self.place.0, self.position, self.flushed] {
            sink.u64(field);
        }
        sink.u32(self.length);
        sink.raw(&[self.ends_commit.into(), self.is_keyed.into(), 0, 0]);
        let checksum = self.checksum(&record[..RECORD_HEADER + self.length as usize]);
        (&mut record[..4]).u32(checksum);
    }

    fn checksum(&self, record: &[u8]) -> u32 {
        match self.is_keyed {
            true => siphash([self.epoch, 0], &record[4..]) as u32,
            false => crc32c(&record[4..]),
        }
    }

    /// The keyed hash of carried `data` that has `address`.
    pub fn digest(epoch: u64, address: Address, data: &[u8]) -> u64 {
        siphash([epoch, address.0], data)
    }

    /// The position that `bytes` claim, if they start like a record of this epoch at `place`. The
    /// record need not be whole.
    pub fn claimed_position(bytes: &[u8], epoch: u64, place: Place) -> Option<u64> {
        let mut reader = Reader::new(bytes.get(8..)?);
        let is_ours = reader.u64().ok()? == epoch && reader.u64().ok()? == place.0;
        reader.u64().ok().filter(|_| is_ours)
    }

    /// The header and the changes of the record at the start of `bytes`, if there is a whole one
    /// of this epoch that belongs at `place`.
    pub fn decode(bytes: &[u8], epoch: u64, place: Place) -> Option<(Self, &[u8])> {
        let (header, checksum) = Self::decode_fields(&mut Reader::new(bytes)).ok()?;
        let record = bytes.get(..RECORD_HEADER + header.length as usize)?;
        let ours = header.epoch == epoch && header.place == place;
        (ours && header.checksum(record) == checksum).then(|| (header, &record[RECORD_HEADER..]))
    }

    fn decode_fields(reader: &mut Reader<'_>) -> Result<(Self, u32)> {
        let checksum = reader.u32()?;
        verify(reader.array()? == MAGIC, "not a commit record")?;
        let header = Self {
            epoch: reader.u64()?,
            place: Place(reader.u64()?),
            position: reader.wide_counter()?,
            flushed: reader.wide_counter()?,
            length: reader.u32()?,
            ends_commit: reader.flag()?,
            is_keyed: reader.flag()?,
        };
        verify(header.length as usize <= COMMIT_MAX, "a commit record is too long")?;
        Ok((header, checksum))
    }
}
