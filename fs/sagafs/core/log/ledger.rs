//! Births and deaths of blocks, noted cheaply as they happen.
//!
//! Every checkpoint folds the whole ledger into the map, and replay notes the events again, so the
//! ledger itself is never stored.

use super::Log;
use crate::core::format::{Address, Bitmap};
use crate::core::Result;

/// Some addresses of one span became live, or stopped being so.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub(super) address: Address,
    pub(super) blocks: u16,
    pub(super) born: bool,
}

impl Event {
    /// Something now points to these blocks.
    pub fn birth(address: Address, blocks: u64) -> Self {
        Self { address, blocks: blocks as u16, born: true }
    }

    /// Nothing points to these blocks any more.
    pub fn death(address: Address, blocks: u64) -> Self {
        Self { address, blocks: blocks as u16, born: false }
    }

    pub(super) fn bitmap(&self) -> Bitmap {
        Bitmap::of(self.address.index()..self.address.index() + u64::from(self.blocks))
    }

    /// What it does to the number of live blocks.
    pub(super) fn change(&self) -> i64 {
        if self.born {
            self.blocks.into()
        } else {
            -i64::from(self.blocks)
        }
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.born == next.born
            && self.address.plus(self.blocks.into()) == next.address
            && self.address.span() == next.address.span()
    }
}

impl Log {
    /// Notes all of `events`, or none.
    pub fn note(&self, events: &[Event]) -> Result<()> {
        if events.is_empty() {
            return Ok(());
        }
        let mut ledger = self.ledger.lock();
        ledger.reserve(events.len())?;
        let before = ledger.len();
        for event in events {
            match ledger.last_mut() {
                Some(last) if last.is_continued_by(event) => last.blocks += event.blocks,
                _ => ledger.push(*event)?,
            }
            self.usage.live.change(event.change());
        }
        self.usage.events.add((ledger.len() - before) as u64);
        Ok(())
    }
}
