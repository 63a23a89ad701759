//! Which requests a disk fails.

use sagafs_core::sys::Fault as Class;
use std::collections::BTreeSet;
use std::ops::Range;

/// The kinds of request that can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A read of some blocks.
    Read,
    /// A write of some blocks.
    Write,
    /// A flush of the whole cache.
    Flush,
    /// A discard of some blocks.
    Discard,
}

/// A way to fail.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The requests of this kind fail whose numbers, counted from now, are in the range. They give
    /// no reason.
    Passing(Request, Range<u64>),
    /// Bad media: every request of this kind fails that touches these places.
    Lasting(Request, Range<u64>),
    /// Every write that touches these places fails for this reason, and so does every read unless
    /// the reason is a lack of space.
    Part(Class, Range<u64>),
}

impl Fault {
    /// Counts a request, and says why it fails, if it does.
    pub(super) fn strikes(&mut self, request: Request, places: &Range<u64>) -> Option<Class> {
        let touches = |bad: &Range<u64>| bad.start < places.end && places.start < bad.end;
        match self {
            Self::Passing(kind, numbers) if *kind == request => {
                let now = numbers.contains(&0);
                *numbers = numbers.start.saturating_sub(1)..numbers.end.saturating_sub(1);
                now.then_some(Class::Away)
            }
            Self::Lasting(kind, bad) if *kind == request => touches(bad).then_some(Class::Media),
            Self::Part(class, bad) => {
                let reads_fail = request == Request::Read && *class != Class::Full;
                (touches(bad) && (request == Request::Write || reads_fail)).then_some(*class)
            }
            _ => None,
        }
    }
}

/// The storage behind a thin device, which is handed out in chunks as they are first written.
pub(super) struct Pool {
    pub chunk_blocks: u64,
    pub chunks: usize,
    pub taken: BTreeSet<u64>,
}

impl Pool {
    /// Takes what a write needs, as far as it goes. Returns whether that was enough.
    pub fn provide(&mut self, places: &Range<u64>) -> bool {
        (places.start / self.chunk_blocks..places.end.div_ceil(self.chunk_blocks)).all(|chunk| {
            self.taken.contains(&chunk)
                || (self.taken.len() < self.chunks && self.taken.insert(chunk))
        })
    }

    pub fn discard(&mut self, places: &Range<u64>) {
        for chunk in places.start.div_ceil(self.chunk_blocks)..places.end / self.chunk_blocks {
            self.taken.remove(&chunk);
        }
    }
}
