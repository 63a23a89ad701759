//! Which requests a disk fails.

use std::ops::Range;

/// The kinds of request that can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Of some blocks.
    Read,
    /// Of some blocks.
    Write,
    /// Of the whole cache.
    Flush,
}

/// A way to fail.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The requests of this kind fail whose numbers, counted from now, are in the range.
    Passing(Request, Range<u64>),
    /// Every request of this kind fails that touches these places.
    Lasting(Request, Range<u64>),
}

impl Fault {
    /// Counts a request, and says whether it fails.
    pub(super) fn strikes(&mut self, request: Request, places: &Range<u64>) -> bool {
        match self {
            Self::Passing(kind, numbers) if *kind == request => {
                let now = numbers.contains(&0);
                *numbers = numbers.start.saturating_sub(1)..numbers.end.saturating_sub(1);
                now
            }
            Self::Lasting(kind, bad) if *kind == request => {
                bad.start < places.end && places.start < bad.end
            }
            _ => false,
        }
    }
}
