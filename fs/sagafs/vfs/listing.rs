// SPDX-License-Identifier: GPL-2.0

//! Listing a directory.
//!
//! The core visits entries under its locks, where user memory must not be touched, so they pass
//! through a buffer. A listing stops at the offset that was next when it began: a renamed entry
//! gets a new offset, and renames could else keep it going for ever.

use super::{Inode, Sagafs};
use crate::core::format::Entry;
use crate::core::sys::Vec;
use crate::linux::listing::{Listing, ListingOps};
use kernel::prelude::{Result, ENOMEM};

/// Entries per visit. More would be wasted when the caller's buffer fills.
const BATCH: usize = 128;

impl ListingOps for Sagafs {
    fn list(directory: &Inode, listing: &mut Listing<'_>) -> Result {
        let fileset = directory.fileset();
        if *listing.memo == 0 {
            *listing.memo = fileset.status(directory.id())?.next_offset;
        }
        let end = *listing.memo;
        let (mut names, mut entries) = (Vec::new(), Vec::<(usize, Entry)>::new());
        while listing.offset() < end {
            names.clear();
            entries.clear();
            let mut kept = Ok(());
            fileset.read_dir(directory.id(), listing.offset(), |name, entry| {
                if entry.offset >= end {
                    return false;
                }
                kept =
                    names.extend_from_slice(name).and_then(|()| entries.push((name.len(), entry)));
                kept.is_ok() && entries.len() < BATCH
            })?;
            kept.map_err(|_| ENOMEM)?;

            let mut rest = &names[..];
            for &(len, entry) in entries.iter() {
                let name;
                (name, rest) = rest.split_at(len);
                if !listing.emit(name, entry)? {
                    return Ok(());
                }
            }
            if entries.len() < BATCH {
                break;
            }
        }
        Ok(())
    }
}
