//! Checking a directory's two indexes against each other.
//!
//! An entry that is in only one is restored to the other. Where they disagree, the name wins.

use super::{Fileset, Link};
use crate::{Counter, VnodeFault};
use sagafs_core::format::{Entry, FileType, Item, Status, VnodeId, FIRST_ENTRY_OFFSET, LINK_MAX};
use std::collections::HashSet;

/// The entries of one directory, each list in the order of its index.
#[derive(Default)]
pub struct Entries {
    pub by_name: Vec<(Box<[u8]>, Entry)>,
    pub by_offset: Vec<(Box<[u8]>, Entry)>,
}

impl Entries {
    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty() && self.by_offset.is_empty()
    }

    fn at(&self, offset: u64) -> Option<usize> {
        self.by_offset.binary_search_by_key(&offset, |(_, entry)| entry.offset).ok()
    }

    fn has_name(&self, name: &[u8]) -> bool {
        self.by_name.binary_search_by(|(other, _)| (**other).cmp(name)).is_ok()
    }
}

impl Fileset<'_, '_> {
    /// Checks the entries and their directory's counts, and adds them to the links.
    pub(super) fn finish_entries(
        &mut self,
        dir: VnodeId,
        status: &mut Status,
        rebuilt: bool,
        entries: Entries,
    ) {
        let offsets =
            entries.by_name.iter().chain(&entries.by_offset).map(|(_, entry)| entry.offset + 1);
        let next_offset = offsets.fold(status.next_offset.max(FIRST_ENTRY_OFFSET), u64::max);
        self.correct(dir, rebuilt, Counter::NextOffset, &mut status.next_offset, next_offset);

        let agreed = self.reconcile(dir, &entries, &mut status.next_offset);
        let size = agreed.len() as u64;
        let lost = status.size > size && self.may_have_lost(dir, Item::Name(b""), Item::Data(0));
        if lost {
            self.faults.push((dir, VnodeFault::EntriesLost(status.size - size)));
        }
        self.correct(dir, rebuilt || lost, Counter::Size, &mut status.size, size);

        let removed = status.links == 0 && agreed.is_empty() && dir != VnodeId::ROOT;
        let below = agreed.iter().filter(|entry| entry.file_type == FileType::Directory).count();
        let found = if removed { 0 } else { (2 + below as u64).min(LINK_MAX.into()) };
        self.correct(dir, rebuilt || lost, Counter::Links, &mut status.links.into(), found);
        status.links = found as u32;

        let dir = self.rows.len();
        self.links.extend(agreed.into_iter().map(|entry| Link { dir, entry }));
    }

    /// Makes the indexes agree, and returns their entries.
    fn reconcile(&mut self, dir: VnodeId, entries: &Entries, next_offset: &mut u64) -> Vec<Entry> {
        let mut agreed = Vec::with_capacity(entries.by_name.len());
        let mut in_use = vec![false; entries.by_offset.len()];
        let mut unlisted = Vec::new();
        for named @ (_, entry) in &entries.by_name {
            match entries.at(entry.offset).filter(|&index| entries.by_offset[index] == *named) {
                Some(index) => {
                    in_use[index] = true;
                    agreed.push(*entry);
                }
                None => unlisted.push(named),
            }
        }

        let (mut restored_names, mut stray) = (HashSet::new(), 0);
        for ((name, entry), in_use) in entries.by_offset.iter().zip(&mut in_use) {
            if *in_use {
                continue;
            }
            *in_use = !entries.has_name(name) && restored_names.insert(name);
            if *in_use {
                self.draft.put_entry(dir, name, entry);
                agreed.push(*entry);
            } else {
                self.draft.remove(dir, Item::Offset(entry.offset));
                stray += 1;
            }
        }

        let mut restored_offsets = HashSet::new();
        for &(ref name, mut entry) in unlisted.iter().copied() {
            let taken = entries.at(entry.offset).is_some_and(|index| in_use[index]);
            if taken || !restored_offsets.insert(entry.offset) {
                entry.offset = *next_offset;
                *next_offset += 1;
            }
            self.draft.put_entry(dir, name, &entry);
            agreed.push(entry);
        }

        let (by_name, by_offset) = (restored_names.len() as u64, unlisted.len() as u64);
        if by_name + by_offset + stray > 0 {
            self.faults.push((dir, VnodeFault::IndexesDisagree { by_name, by_offset, stray }));
        }
        agreed
    }
}
