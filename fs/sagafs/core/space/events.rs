// SPDX-License-Identifier: GPL-2.0

//! What the layers above tell the space about their blocks.

use super::ledger::Entry;
use super::Loader;
use crate::core::format::{Address, Dead, BLOCK_BYTES};
use crate::core::Result;
use core::sync::atomic::Ordering::SeqCst;

/// A change in what points to blocks, which lie in one span.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// Something now points to these new blocks.
    Birth { address: Address, blocks: u16 },
    /// Nothing points to these blocks any more.
    Death { address: Address, blocks: u16 },
    /// One more extent points to these live blocks.
    Share { address: Address, blocks: u16 },
    /// So many extents no longer point to these blocks, which die if no other does.
    Release { address: Address, blocks: u16, references: u32 },
    /// The unwritten extents have so many blocks more, or fewer.
    Unwritten(i64),
}

impl Event {
    /// See [`Self::Birth`].
    pub fn birth(address: Address, blocks: u64) -> Self {
        Self::Birth { address, blocks: blocks as u16 }
    }

    /// See [`Self::Death`].
    pub fn death(address: Address, blocks: u64) -> Self {
        Self::Death { address, blocks: blocks as u16 }
    }

    /// What it takes to free `dead`. Inline data has gone with its node.
    pub fn freeing(dead: &Dead) -> Option<Self> {
        let (address, blocks) = (dead.address, dead.blocks as u16);
        match (address, dead.references().min(u32::MAX.into()) as u32) {
            (Dead::INLINE, _) => None,
            (Dead::UNWRITTEN, _) => Some(Self::Unwritten(-((dead.bytes / BLOCK_BYTES) as i64))),
            (_, 0) => Some(Self::Death { address, blocks }),
            (_, references) => Some(Self::Release { address, blocks, references }),
        }
    }

    /// What it means for blocks that have a single reference.
    pub(super) fn entry(&self) -> Option<Entry> {
        match *self {
            Self::Birth { address, blocks } => Some(Entry { address, blocks, born: true }),
            Self::Death { address, blocks } | Self::Release { address, blocks, .. } => {
                Some(Entry { address, blocks, born: false })
            }
            Self::Share { .. } | Self::Unwritten(_) => None,
        }
    }
}

impl Loader<'_> {
    /// Notes all of `events`, or none.
    pub fn note(&self, events: &[Event]) -> Result<()> {
        if self.concern_shares(events)? {
            self.note_with_shares(events)?;
        } else {
            self.enter(events.iter().filter_map(Event::entry))?;
        }
        for event in events {
            if let Event::Unwritten(change) = *event {
                self.usage.unwritten.change(change);
            }
        }
        Ok(())
    }

    /// Whether any of the blocks is or becomes shared. An answer of no holds after the map's lock is
    /// dropped, since nobody can copy a block's only reference while it is being dropped.
    fn concern_shares(&self, events: &[Event]) -> Result<bool> {
        let (mut unshared, may_share) = (None, self.may_have_shares.load(SeqCst));
        for event in events {
            match *event {
                Event::Share { .. } => return Ok(true),
                Event::Release { address, .. } if may_share && unshared != Some(address.span()) => {
                    if self.map.read().shares(self, address.span(), |_| Ok(()))?.is_some() {
                        return Ok(true);
                    }
                    unshared = Some(address.span());
                }
                _ => {}
            }
        }
        Ok(false)
    }
}
