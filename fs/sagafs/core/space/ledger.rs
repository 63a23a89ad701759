//! Births and deaths of blocks, noted cheaply as they happen.
//!
//! Every checkpoint folds the whole ledger into the map, and replay makes the entries again, so the
//! ledger itself is never stored.

use super::Space;
use crate::core::format::{Address, Bitmap};
use crate::core::sys::Vec;
use crate::core::Result;

/// Some addresses of one span became live, or stopped being so.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub address: Address,
    pub blocks: u16,
    pub born: bool,
}

impl Entry {
    pub fn bitmap(&self) -> Bitmap {
        Bitmap::of(self.address.index()..self.address.index() + u64::from(self.blocks))
    }

    /// What it does to the number of live blocks.
    pub fn change(&self) -> i64 {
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

impl Space {
    /// Adds all of `entries`, or none.
    pub(super) fn enter(&self, entries: impl Iterator<Item = Entry> + Clone) -> Result<()> {
        let count = entries.clone().count();
        if count == 0 {
            return Ok(());
        }
        let mut ledger = self.ledger.lock();
        ledger.reserve(count)?;
        entries.into_iter().try_for_each(|entry| self.enter_in(&mut ledger, entry))
    }

    /// Adds `entry` to the ledger, which the caller has locked.
    #[inline]
    pub(super) fn enter_in(&self, ledger: &mut Vec<Entry>, entry: Entry) -> Result<()> {
        match ledger.last_mut() {
            Some(last) if last.is_continued_by(&entry) => last.blocks += entry.blocks,
            _ => ledger.push(entry).map(|()| self.usage.events.add(1))?,
        }
        self.usage.live.change(entry.change());
        Ok(())
    }
}
