//! Checking one fileset, and drafting its repair.
//!
//! The items pass by once, in key order. Each [vnode] is checked by itself, with its [extents] or
//! [entries], and leaves one row in a table; each entry leaves a link without its name. The
//! [namespace] is then checked on those tables. Names are read again only to report or mend a fault.

mod acls;
mod blocks;
mod draft;
mod entries;
mod extents;
mod lost_found;
mod namespace;
mod sharing;
mod vnode;

pub use acls::AclStock;
pub use draft::{Draft, Edits};
pub use sharing::Heritage;

use crate::references::References;
use crate::registry::label;
use crate::space::Volume;
use crate::walk::{KeyRange, Skeleton};
use crate::{Counter, Finding, Result, VnodeFault};
use acls::Acls;
use sagafs_core::format::{verify, Entry, FileType, FilesetRecord, FilesetTotals};
use sagafs_core::format::{Item, Status, VnodeId};
use sagafs_core::vnode::charge_of;
use std::collections::BTreeSet;
use vnode::Vnode;

/// A path is reported from its end, up to this length. It bounds the work for each finding.
const PATH_MAX: usize = 4096;

/// What is remembered of a vnode.
struct Row {
    id: VnodeId,
    file_type: FileType,
    trimming: bool,
    detached: bool,
    /// Its status was made up, so it is no fault that the counts in it are wrong.
    rebuilt: bool,
    links: u32,
    parent: VnodeId,
    /// How many entries name it.
    names: u32,
    /// One of them: the row of its directory, and its offset.
    home: Option<(usize, u64)>,
}

/// An entry, with the row of its directory.
struct Link {
    dir: usize,
    entry: Entry,
}

/// A fileset that is being checked.
pub struct Fileset<'a, 'v> {
    volume: &'a mut Volume<'v>,
    draft: Draft,
    record: &'a FilesetRecord,
    heritage: Heritage<'a>,
    /// What it points to, if it has relatives.
    references: References,
    /// It is being built, and has no root directory yet. The first row only stands for one.
    rootless: bool,
    /// The items that are passing by are in a leaf of the origin's.
    in_shared_leaf: bool,
    read_data: bool,
    /// The ranges of keys that are lost, in order, as far as the items have been read.
    gaps: Vec<KeyRange>,
    /// By vnode.
    rows: Vec<Row>,
    links: Vec<Link>,
    orphans: BTreeSet<VnodeId>,
    acls: Acls,
    stock: &'a mut AclStock,
    /// The least that the counters can be.
    totals: FilesetTotals,
    /// The stored bytes that the repair cuts out, and that the record is right to count.
    cut_bytes: u64,
    faults: Vec<(VnodeId, VnodeFault)>,
    /// The names of vnodes that are gone, each with the row of its directory.
    dangling: Vec<(usize, Vec<u8>, VnodeId)>,
    /// For file data.
    buffer: Vec<u8>,
}

impl<'a, 'v> Fileset<'a, 'v> {
    pub fn new(
        volume: &'a mut Volume<'v>,
        tree: Skeleton,
        record: &'a FilesetRecord,
        heritage: Heritage<'a>,
        stock: &'a mut AclStock,
        read_data: bool,
    ) -> Self {
        Self {
            volume,
            draft: Draft::new(tree),
            record,
            heritage,
            references: References::default(),
            rootless: false,
            in_shared_leaf: false,
            read_data,
            gaps: Vec::new(),
            rows: Vec::new(),
            links: Vec::new(),
            orphans: BTreeSet::new(),
            acls: Acls::default(),
            stock,
            totals: FilesetTotals::EMPTY,
            cut_bytes: 0,
            faults: Vec::new(),
            dangling: Vec::new(),
            buffer: Vec::new(),
        }
    }

    /// Reads every leaf.
    pub fn check_items(&mut self, findings: &mut Vec<Finding>, leaf_done: &mut dyn FnMut()) {
        // The root comes first, and is made if it has no items.
        let mut current = Vnode::new(VnodeId::ROOT);
        for index in 0..self.draft.tree.slots.len() {
            let (range, slot) = self.draft.tree.slots[index].clone();
            self.in_shared_leaf = slot.pointer().is_some_and(|leaf| {
                self.heritage.origin.is_some_and(|origin| origin.has_node(&leaf))
            });
            match self.draft.tree.check_leaf(self.volume, index, findings) {
                Some(leaf) => range.items(&leaf).for_each(|(key, value)| {
                    if let Err(cause) = self.check_item(&mut current, key, value) {
                        let tree = self.draft.tree.name.clone();
                        findings.push(Finding::BadItem { tree, key: key.to_vec(), cause });
                        self.draft.edits.insert(key.to_vec(), None);
                        current.note_bad_item(key);
                    }
                }),
                None => self.gaps.push(range),
            }
            leaf_done();
        }
        self.finish_vnode(current);
    }

    fn check_item(
        &mut self,
        current: &mut Vnode,
        key: &[u8],
        value: &[u8],
    ) -> sagafs_core::Result<()> {
        let (id, item) = Item::decode(key)?;
        self.totals.charged_bytes += charge_of(item, value.len()) as u64;
        if let Item::Orphan(orphan) = item {
            verify(id == VnodeId::FILESET && value.is_empty(), "an orphan's item is malformed")?;
            self.orphans.insert(orphan);
            return Ok(());
        }
        if let Item::SharedAcl(acl, part) = item {
            verify(id == VnodeId::FILESET, "a shared ACL is under a vnode")?;
            return self.add_shared_acl(acl, part, value);
        }
        verify(id != VnodeId::FILESET, "an item belongs to no vnode")?;
        if id != current.id {
            self.finish_vnode(std::mem::replace(current, Vnode::new(id)));
        }
        self.add_item(current, item, value)
    }

    /// Whether an item of `vnode` from `first` to `last` would have been in a lost leaf.
    fn may_have_lost(&self, vnode: VnodeId, first: Item<'_>, last: Item<'_>) -> bool {
        if self.gaps.is_empty() {
            return false;
        }
        let (first, last) = (first.key(vnode), last.key(vnode));
        let index = self.gaps.partition_point(|gap| !gap.ends_after(&first));
        self.gaps.get(index).is_some_and(|gap| *gap.low <= *last)
    }

    /// Checks what spans vnodes. Returns the counters as they should be, the tree if it must change,
    /// and what of the old it then points to. The record is checked only if it has `counted`.
    pub fn finish(
        mut self,
        counted: bool,
        findings: &mut Vec<Finding>,
    ) -> Result<(FilesetTotals, Option<Draft>, References)> {
        let (fileset, stated) = (label(self.record), self.record.totals);
        self.totals.next_vnode = self.totals.next_vnode.max(stated.next_vnode);
        self.totals.version = self.totals.version.max(stated.version);
        let found = self.totals;
        self.finish_acls(findings)?;
        self.check_namespace()?;
        self.mark_cut_vnodes()?;
        self.report_vnodes(&fileset, findings)?;
        let added = self.draft.added_charge(self.volume)?;
        self.totals.charged_bytes = found.charged_bytes.saturating_add_signed(added);
        self.draft.close();
        self.share_nodes(findings);

        // Almost any repair changes what the quota counts.
        let changed = self.draft.is_changed();
        let quota = if changed { stated } else { found };
        for (counter, stated, found) in [
            (Counter::Vnodes, stated.vnodes, found.vnodes),
            (Counter::StoredBytes, stated.stored_bytes, found.stored_bytes + self.cut_bytes),
            (Counter::NextVnode, stated.next_vnode.0, found.next_vnode.0),
            (Counter::Version, stated.version, found.version),
            (Counter::SharedBytes, stated.shared_bytes, quota.shared_bytes),
            (Counter::ChargedBytes, stated.charged_bytes, quota.charged_bytes),
        ] {
            if counted && stated != found {
                findings.push(Finding::FilesetTotal {
                    fileset: fileset.clone(),
                    counter,
                    stated,
                    found,
                });
            }
        }
        Ok((self.totals, changed.then_some(self.draft), self.references))
    }

    /// Marks what has lost data or entries, so that no version of it passes for whole.
    fn mark_cut_vnodes(&mut self) -> Result<()> {
        let cut = self.faults.iter().filter(|(_, fault)| fault.cuts_content());
        let mut rows = BTreeSet::from_iter(cut.filter_map(|(vnode, _)| self.row_of(*vnode)));
        rows.extend(self.dangling.iter().map(|(dir, ..)| dir));
        rows.into_iter().try_for_each(|row| self.update(row, |status| status.cut = true))
    }

    fn report_vnodes(&mut self, fileset: &str, findings: &mut Vec<Finding>) -> Result<()> {
        let mut report = |vnode, path, fault| {
            findings.push(Finding::Vnode { fileset: fileset.into(), vnode, path, fault })
        };
        self.faults.sort_by_key(|(vnode, _)| *vnode);
        for (vnode, fault) in std::mem::take(&mut self.faults) {
            let path = self.row_of(vnode).map(|row| self.path(row, Vec::new())).transpose()?;
            report(vnode, path.flatten(), fault);
        }
        for (dir, name, vnode) in std::mem::take(&mut self.dangling) {
            report(vnode, self.path(dir, [b"/", &*name].concat())?, VnodeFault::Lost);
        }
        Ok(())
    }

    /// The path that a row has after the repair, followed by `tail`.
    fn path(&mut self, mut row: usize, mut tail: Vec<u8>) -> Result<Option<Vec<u8>>> {
        while self.rows[row].id != VnodeId::ROOT {
            let Some((dir, offset)) = self.rows[row].home else { return Ok(None) };
            if tail.len() > PATH_MAX {
                return Ok(Some([b"...", &*tail].concat()));
            }
            tail = [b"/", &*self.name_at(dir, offset)?, &*tail].concat();
            row = dir;
        }
        Ok(Some(if tail.is_empty() { b"/".to_vec() } else { tail }))
    }

    fn row_of(&self, vnode: VnodeId) -> Option<usize> {
        self.rows.binary_search_by_key(&vnode, |row| row.id).ok()
    }

    /// The value of an item that is known to be there. If it is not, decoding fails.
    fn value(&mut self, row: usize, item: Item<'_>) -> Result<Vec<u8>> {
        Ok(self.draft.get(self.volume, self.rows[row].id, item)?.unwrap_or_default())
    }

    fn name_at(&mut self, dir: usize, offset: u64) -> Result<Vec<u8>> {
        Ok(Entry::decode_by_offset(offset, &self.value(dir, Item::Offset(offset))?)?.0.to_vec())
    }

    fn status(&mut self, row: usize) -> Result<Status> {
        Ok(Status::decode(&self.value(row, Item::Status)?)?)
    }

    fn update(&mut self, row: usize, edit: impl FnOnce(&mut Status)) -> Result<()> {
        let mut status = self.status(row)?;
        edit(&mut status);
        (self.rows[row].links, self.rows[row].parent) = (status.links, status.parent);
        self.draft.put_status(self.rows[row].id, &status);
        Ok(())
    }
}
