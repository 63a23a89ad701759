// SPDX-License-Identifier: GPL-2.0

//! Whether a commit needs a flush before the record that ends it.
//!
//! One flush can cover a record and its data only if recovery can tell whether the data arrived,
//! and can do without it. Carried data has a keyed hash for that. Any other data is flushed first,
//! and so is carried data that another change of the commit counts on.

use crate::core::format::{Attach, Attributes, Change};

/// The properties of a commit's changes that decide whether it needs a barrier.
#[derive(Clone, Copy, Default)]
pub(super) struct Barrier {
    pub is_needed: bool,
    /// Inline data is part of a record, so damage to one file's would break the record for all. A
    /// commit with inline data has each record twice.
    pub inline_bytes: usize,
    pub has_carried_data: bool,
    has_removed_data: bool,
    /// A change counts on all earlier data, also on that of the commit before.
    pub counts_on_data: bool,
}

impl Barrier {
    /// Takes in the commit's next change.
    pub fn note(&mut self, change: &Change<'_>) {
        if let Change::Inline { bytes, .. } = change {
            self.inline_bytes += bytes.len();
        }
        self.is_needed |= match change {
            Change::Attach(Attach { digest: None, .. }) => true,
            // Without the new data, a file that was rewritten would be left empty.
            Change::Attach(_) => {
                self.has_carried_data = true;
                self.has_removed_data
            }
            Change::SetAttributes { attributes: Attributes { size: Some(_), .. }, .. }
            | Change::Punch { .. } => {
                (self.has_removed_data, self.counts_on_data) = (true, true);
                self.has_carried_data
            }
            // Each of these changes may publish the data, or depend on where the file has some.
            Change::Link { .. }
            | Change::Rename(_)
            | Change::Moves { .. }
            | Change::Share(_)
            | Change::Preallocate { .. } => {
                self.counts_on_data = true;
                self.has_carried_data
            }
            Change::Create { .. }
            | Change::Unlink { .. }
            | Change::SetAttributes { .. }
            | Change::SetXattr { .. }
            | Change::SetAcls { .. }
            | Change::Inline { .. } => false,
        };
    }
}
