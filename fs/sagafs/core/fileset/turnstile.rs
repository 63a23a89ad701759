//! Making a fileset busy: its users' changes are counted, so that they can be brought to a stop.
//!
//! Nothing here waits. A host that is turned away waits for the word to change, in whatever way
//! lets its caller be killed. Writeback does not pass the turnstile, so it goes on.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

const CLOSING: u64 = 1 << 63;
const STILL: u64 = 1 << 62;
const GONE: u64 = 1 << 61;

/// The flags, and below them the number of changes under way.
#[derive(Default)]
pub struct Turnstile(AtomicU64);

/// A state of a turnstile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Position(pub u64);

impl Position {
    /// Callers that hold no lock yet should wait.
    pub fn is_closing(self) -> bool {
        self.0 & CLOSING != 0
    }

    /// No change is under way, and none can start.
    pub fn is_closed(self) -> bool {
        self.0 & !(STILL | GONE) == CLOSING
    }

    /// The fileset was deleted under its users, and no change will ever start.
    pub fn is_gone(self) -> bool {
        self.0 & GONE != 0
    }

    /// It is closed, and the host has written back all that it had.
    pub fn is_still(self) -> bool {
        self.0 & STILL != 0
    }
}

impl Turnstile {
    /// What a host can wait on.
    pub fn word(&self) -> &AtomicU64 {
        &self.0
    }

    /// Its state now.
    pub fn position(&self) -> Position {
        Position(self.0.load(SeqCst))
    }

    /// Starts a change, unless it is closed or gone. While it is only closing, changes are let in: one may
    /// be part of another, or hold a lock that another needs.
    pub fn enter(&self) -> Result<(), Position> {
        let admit = |word| (word & GONE == 0 && !Position(word).is_closed()).then(|| word + 1);
        self.0.fetch_update(SeqCst, SeqCst, admit).map(drop).map_err(Position)
    }

    /// Ends a change.
    pub fn leave(&self) -> Position {
        Position(self.0.fetch_sub(1, SeqCst) - 1)
    }

    /// It will be closed once no change is under way.
    pub fn close(&self) {
        self.0.fetch_or(CLOSING, SeqCst);
    }

    /// See [`Position::is_still`].
    pub fn mark_still(&self) {
        self.0.fetch_or(STILL, SeqCst);
    }

    /// See [`Position::is_gone`].
    pub(super) fn mark_gone(&self) {
        self.0.fetch_or(GONE, SeqCst);
    }

    /// Lets changes in again.
    pub fn open(&self) {
        self.0.fetch_and(!(CLOSING | STILL), SeqCst);
    }
}
