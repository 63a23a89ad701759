// SPDX-License-Identifier: GPL-2.0

//! The changes that no record holds yet, and the runway that their records go to.

use super::barrier::Barrier;
use crate::core::format::{RecordHeader, Sink, BLOCK_SIZE, RECORD_HEADER};
use crate::core::space::{Head, Placement};
use crate::core::sys::{Buffer, Vec};
use crate::core::volume::Record;
use crate::core::Result;

/// Hashing more bytes of changes than this would cost more than a barrier.
const KEYED_MAX: usize = 64 << 10;

pub(super) struct Stream {
    pub epoch: u64,
    /// The changes from `start` on.
    pub pending: Vec<u8>,
    pub start: u64,
    /// Whether the pending changes need a barrier.
    pub barrier: Barrier,
    /// The end of the last commit that has carried data.
    pub carried_end: u64,
    /// Changes before this position were not kept, so only a checkpoint can save them.
    pub gap_end: u64,
    /// No change is kept until the next checkpoint is cut.
    pub overflowed: bool,
    pub runway: Vec<Head>,
    /// How many segments at the end of the runway no durable checkpoint names yet.
    pub unannounced: usize,
    /// How many segments the last checkpoint could afford to name.
    pub laid: u64,
}

impl Sink for Stream {
    fn raw(&mut self, bytes: &[u8]) {
        if self.overflowed || self.pending.extend_from_slice(bytes).is_err() {
            self.overflowed = true;
        }
    }
}

impl Stream {
    pub fn end(&self) -> u64 {
        self.start + self.pending.len() as u64
    }

    /// Leaves a gap, and keeps no more changes until the next checkpoint is cut.
    pub fn skip(&mut self) {
        self.start = self.end() + 1;
        self.gap_end = self.start;
        (self.pending, self.barrier) = Default::default();
        self.overflowed = true;
    }

    pub fn usable(&mut self) -> &mut [Head] {
        let count = self.runway.len() - self.unannounced;
        &mut self.runway[..count]
    }

    pub fn room(&mut self) -> u64 {
        self.usable().iter().map(Head::room).sum()
    }

    /// The first segment with room for `blocks`. Those before it are given up, to keep the order.
    pub fn head_for(&mut self, blocks: u64) -> Option<&mut Head> {
        let index = self.usable().iter().position(|head| head.room() >= blocks)?;
        (0..index).for_each(|_| drop(self.runway.remove(0)));
        self.runway.first_mut()
    }

    pub fn needs_barrier(&self) -> bool {
        !self.pending.is_empty() && (self.barrier.is_needed || self.pending.len() > KEYED_MAX)
    }

    /// Turns the pending changes into records, or returns none if they do not fit. With a barrier,
    /// the last record is to be written after the barrier's flush.
    pub fn make_records(&mut self, flushed: u64) -> Result<Option<Vec<Record>>> {
        let (mut records, has_barrier) = (Vec::new(), self.needs_barrier());
        let (mut done, mut is_ended) = (0, self.pending.is_empty());
        while !is_ended {
            let left = self.pending.len() - done;
            let Some(head) = self.head_for(1) else { return Ok(None) };
            let placement = head.take(RecordHeader::blocks_for(left) as u64);
            let blocks = placement.blocks();
            let length = left.min(blocks as usize * BLOCK_SIZE - RECORD_HEADER);
            is_ended = if has_barrier { left == 0 } else { length == left };
            let header = RecordHeader {
                epoch: self.epoch,
                place: placement.place(),
                position: self.start + done as u64,
                flushed: if left == 0 { self.end() } else { flushed },
                length: length as u32,
                ends_commit: is_ended,
                is_keyed: !has_barrier,
            };
            records.push(self.record(header, placement)?)?;
            if self.barrier.inline_bytes > 0 && length > 0 {
                let Some(twin) = self.head_for(blocks).map(|head| head.take(blocks)) else {
                    return Ok(None);
                };
                records.push(self.record(RecordHeader { place: twin.place(), ..header }, twin)?)?;
            }
            done += length;
        }
        Ok(Some(records))
    }

    fn record(&self, header: RecordHeader, placement: Placement) -> Result<Record> {
        let (from, length) = ((header.position - self.start) as usize, header.length as usize);
        let mut buffer = Buffer::zeroed(placement.blocks() as usize)?;
        buffer[RECORD_HEADER..][..length].copy_from_slice(&self.pending[from..][..length]);
        header.seal(&mut buffer);
        Ok(Record { place: placement.place(), buffer, lease: placement.lease })
    }
}
