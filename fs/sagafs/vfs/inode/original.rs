// SPDX-License-Identifier: GPL-2.0

//! Finding the read-write fileset whose past a clone is.
//!
//! It is held only for one check, and not as a mount. So a mounted clone keeps nobody from
//! unmounting, rolling back or deleting it, and the next check finds what has taken its place.

use crate::core::format::{FilesetId, Role};
use crate::core::{Error as Cause, OpenFileset, Registry};
use crate::linux::task::check_alive;
use crate::vfs::mount::Mount;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};

/// What the last search found. No lock is taken under this mutex.
pub(crate) struct Original(Pin<KBox<Mutex<Option<Found>>>>);

#[derive(Clone, Copy)]
struct Found {
    /// The naming epoch from before the search.
    epoch: u64,
    id: Option<FilesetId>,
}

impl Original {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(KBox::pin_init(new_mutex!(None), GFP_KERNEL)?))
    }
}

impl Mount {
    /// None if the aggregate no longer has the read-write fileset.
    #[inline(never)]
    pub(crate) fn open_original(&self) -> Result<Option<OpenFileset>> {
        let epoch = Registry::naming_epoch();
        let mut known = self.original.0.lock().filter(|found| found.epoch == epoch);
        loop {
            let found = match known.take() {
                Some(found) => found,
                None => Found { epoch, id: search(&self.fileset)? },
            };
            *self.original.0.lock() = Some(found);
            match found.id.map(|id| OpenFileset::open_id(self.store.aggregate(), id)).transpose() {
                // A rollback or a restore may just have replaced it.
                Err(Cause::NoFileset) => check_alive()?,
                opened => return Ok(opened?),
            }
        }
    }
}

/// Whether the fileset that `clone` descends from has moved to another aggregate.
#[inline(never)]
pub(crate) fn is_left_behind(clone: &OpenFileset) -> bool {
    clone.record().left_behind
}

#[inline(never)]
fn source_of(clone: &OpenFileset) -> u64 {
    clone.record().clone_of
}

/// Goes from a clone to its source, until that is read-write.
fn search(clone: &OpenFileset) -> Result<Option<FilesetId>> {
    let (mut wanted, mut passed) = (source_of(clone), KVec::new());
    // Swaps can make two clones each other's source.
    while wanted != 0 && !passed.contains(&wanted) {
        passed.push(wanted, GFP_KERNEL)?;
        let mut source = None;
        clone.aggregate().registry.filesets_from(FilesetId(0), |record| {
            if record.public_id == wanted {
                source = Some((record.id, record.role, record.clone_of));
            }
            Ok(source.is_none())
        })?;
        match source {
            Some((id, Role::ReadWrite, _)) => return Ok(Some(id)),
            Some((.., next)) => wanted = next,
            None => break,
        }
        check_alive()?;
    }
    Ok(None)
}
