// SPDX-License-Identifier: GPL-2.0

//! A busy fileset, and its callers' waits.
//!
//! Once a fileset is asked to be busy, path walks and writes wait, holding no lock. Changes that
//! are past that point are let through the turnstile until none is under way. A latecomer then
//! waits there. Reads of open files and writeback go on.
//!
//! A freeze waits for those callers, perhaps when it has frozen other filesystems already. So while
//! any fileset is busy, the ioctls that its holder needs do not wait for a freeze.

use crate::core::fileset::{Position, Turnstile};
use crate::core::Claim;
use crate::linux::fs::Inode;
use crate::linux::require;
use crate::linux::task::{wait_for_change, wake};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use kernel::prelude::*;
use kernel::sync::{Arc, Mutex};

static BUSY_FILESETS: AtomicUsize = AtomicUsize::new(0);

fn wait_until(turnstile: &Turnstile, holds: impl Fn(Position) -> bool) -> Result {
    loop {
        match turnstile.position() {
            position if holds(position) => return Ok(()),
            position => wait_for_change(turnstile.word(), position.0)?,
        }
    }
}

/// A fileset in which no caller can change anything, until this is dropped.
pub(crate) struct Busy {
    claim: Claim,
    /// The store's lock on names.
    names: Arc<Mutex<()>>,
}

impl Busy {
    /// Waits for the changes that are under way.
    pub(crate) fn new(claim: Claim, names: Arc<Mutex<()>>) -> Result<Self> {
        BUSY_FILESETS.fetch_add(1, SeqCst);
        claim.turnstile().close();
        let busy = Self { claim, names };
        wait_until(busy.turnstile(), Position::is_closed).map(|()| busy)
    }
}

crate::core::deref!(Busy, claim => Claim);

impl Drop for Busy {
    fn drop(&mut self) {
        // An eviction that has found the fileset busy must happen while it is.
        let no_eviction = self.names.lock();
        self.turnstile().open();
        drop(no_eviction);
        wake(self.turnstile().word());
        BUSY_FILESETS.fetch_sub(1, SeqCst);
    }
}

/// A change that has passed the turnstile.
pub(crate) struct Change<'a>(&'a Turnstile);

impl Drop for Change<'_> {
    fn drop(&mut self) {
        if self.0.leave().is_closed() {
            wake(self.0.word());
        }
    }
}

/// Every change that a caller makes to the fileset is made while the result exists. The caller takes
/// no inode's lock meanwhile.
pub(crate) fn begin_change(inode: &Inode) -> Result<Change<'_>> {
    extend_change(inode).inspect(|_| inode.mount().io_counts.local().changes.add(1))
}

/// Like [`begin_change`], for a part of a change that may end after the call does.
pub(crate) fn extend_change(inode: &Inode) -> Result<Change<'_>> {
    check_running(inode)?;
    let turnstile = inode.fileset().turnstile();
    while let Err(closed) = turnstile.enter() {
        require(!closed.is_gone(), EROFS)?;
        wait_for_change(turnstile.word(), closed.0)?;
    }
    Ok(Change(turnstile))
}

pub(crate) fn any_is_busy() -> bool {
    BUSY_FILESETS.load(SeqCst) > 0
}

/// Waits before the caller takes its locks, so that nobody queues behind it.
pub(crate) fn wait_while_busy(inode: &Inode) -> Result {
    wait_until(inode.fileset().turnstile(), |position| !position.is_closing())
}

/// Fails if the aggregate was shut down.
pub(crate) fn check_running(inode: &Inode) -> Result {
    inode.mount().store.check_running()
}
