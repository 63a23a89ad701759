//! Checking the ACLs that a fileset shares against the vnodes that name them.
//!
//! An ACL can deny, and under one the mode's group bits are only a mask. So a file that loses its
//! ACL is closed to all but its owner, and a lost initial ACL gives way to one that does the same.

use super::Fileset;
use crate::registry::label;
use crate::{AclFault, Finding, Result, VnodeFault};
use sagafs_core::acl::{Acl, Cell, ACL_MAX};
use sagafs_core::format::{verify, AclId, AclKind, FileType, Item, Reader, VnodeId, VALUE_MAX};
use std::collections::BTreeMap;

const LAST_PART: u8 = ACL_MAX.div_ceil(VALUE_MAX) as u8;
/// How many ACLs are kept for other filesets: at most 32 MiB.
const SPARES_MAX: usize = 4096;

/// What the ACLs of any fileset can be mended with.
pub struct AclStock {
    local_cell: Cell,
    /// From the filesets checked so far. An id is a hash, so it means the same ACL in each.
    spares: BTreeMap<AclId, Vec<u8>>,
}

impl AclStock {
    pub fn new(local_cell: Cell) -> Self {
        Self { local_cell, spares: BTreeMap::new() }
    }
}

/// What is known of one id.
#[derive(Default)]
struct Shared {
    stated_uses: Option<u64>,
    has_parts: bool,
    /// Its parts are a valid ACL with this hash.
    sound: bool,
    /// What to store in place of parts that are not sound.
    replacement: Option<Vec<u8>>,
    found_uses: u64,
    /// The uses after the repair.
    kept_uses: u64,
}

/// The ACLs of the fileset that is being checked.
#[derive(Default)]
pub struct Acls {
    shared: BTreeMap<AclId, Shared>,
    /// The parts so far of the ACL that is passing by.
    bytes: Vec<u8>,
    lost: Vec<(VnodeId, AclKind)>,
    /// These would have been where the tree is damaged.
    doubtful: Vec<(VnodeId, AclKind)>,
}

impl Fileset<'_, '_> {
    /// Takes in a part of a shared ACL, or says why it must go. All come before the first vnode.
    pub(super) fn add_shared_acl(
        &mut self,
        id: AclId,
        part: u8,
        value: &[u8],
    ) -> sagafs_core::Result<()> {
        verify(part <= LAST_PART, "an ACL has too many parts")?;
        let (shared, bytes) = (self.acls.shared.entry(id).or_default(), &mut self.acls.bytes);
        if part == 0 {
            shared.stated_uses = Some(Reader::whole(value, Reader::wide_counter)?);
            return Ok(());
        }
        if !std::mem::replace(&mut shared.has_parts, true) {
            bytes.clear();
        }
        bytes.extend_from_slice(value);
        shared.sound = AclId::of(bytes) == id && Acl::decode(bytes).is_ok();
        if shared.sound && self.stock.spares.len() < SPARES_MAX {
            self.stock.spares.insert(id, bytes.clone());
        }
        Ok(())
    }

    /// Counts the ACLs that a vnode names, by kind. If it `had_bad_item`, that may have been another.
    pub(super) fn check_acls_of(
        &mut self,
        (vnode, file_type): (VnodeId, FileType),
        ids: [Option<AclId>; 3],
        rebuilt: bool,
        had_bad_item: bool,
    ) {
        for (kind, id) in AclKind::ALL.into_iter().zip(ids) {
            let item = Item::Acl(kind);
            let Some(id) = id else {
                let damaged = had_bad_item || self.may_have_lost(vnode, item, item);
                // A new status closes it already.
                if damaged && !rebuilt && kind.suits(file_type) {
                    self.acls.doubtful.push((vnode, kind));
                }
                continue;
            };
            let shared = self.acls.shared.entry(id).or_default();
            shared.found_uses += 1;
            if !shared.sound && shared.replacement.is_none() {
                shared.replacement = self.stock.spares.get(&id).cloned();
            }
            // Whoever had control through the ACL could undo the new status.
            let outlives_status = rebuilt && kind == AclKind::Object;
            match (shared.sound || shared.replacement.is_some()) && !outlives_status {
                true => shared.kept_uses += 1,
                false => self.acls.lost.push((vnode, kind)),
            }
        }
    }

    /// Takes the ACLs from a vnode that must go.
    pub(super) fn discard_acls(&mut self, vnode: VnodeId, ids: [Option<AclId>; 3]) {
        for (kind, id) in AclKind::ALL.into_iter().zip(ids) {
            let Some(id) = id else { continue };
            self.acls.shared.entry(id).or_default().found_uses += 1;
            self.draft.remove(vnode, Item::Acl(kind));
        }
    }

    /// Deals with the ACLs that are lost, and then brings the shared ones in line with their uses.
    pub(super) fn finish_acls(&mut self, findings: &mut Vec<Finding>) -> Result<()> {
        if self.may_have_lost_uses() {
            for (vnode, kind) in std::mem::take(&mut self.acls.doubtful) {
                self.faults.push((vnode, VnodeFault::AclInDoubt(kind)));
                self.close(vnode, kind)?;
            }
        }
        for (vnode, kind) in std::mem::take(&mut self.acls.lost) {
            self.faults.push((vnode, VnodeFault::AclLost(kind)));
            self.close(vnode, kind)?;
        }
        for (id, shared) in std::mem::take(&mut self.acls.shared) {
            if let Some(fault) = shared.fault(!self.gaps.is_empty()) {
                findings.push(Finding::Acl { fileset: label(self.record), id, fault });
            }
            self.mend_shared(id, &shared);
        }
        Ok(())
    }

    /// If every count is there and is met, no vnode has lost the item that names its ACL.
    fn may_have_lost_uses(&self) -> bool {
        let [first, last] = [0, u8::MAX].map(|byte| Item::SharedAcl(AclId([byte; 16]), 0));
        let is_short = |it: &Shared| it.stated_uses.is_none_or(|stated| stated > it.found_uses);
        self.may_have_lost(VnodeId::FILESET, first, last) || self.acls.shared.values().any(is_short)
    }

    /// Leaves to the owner alone what an ACL guarded.
    fn close(&mut self, vnode: VnodeId, kind: AclKind) -> Result<()> {
        if kind == AclKind::Object {
            self.draft.remove(vnode, Item::Acl(kind));
            let row = self.row_of(vnode).expect("a vnode that stays has a row");
            // A directory's set-group-id and sticky bits grant nothing.
            return self.update(row, |status| {
                status.permissions &= if status.is_directory() { 0o3700 } else { 0o700 }
            });
        }
        let acl = Acl::from_mode(self.stock.local_cell, 0o700, kind == AclKind::InitialContainer)?;
        let id = AclId::of(acl.bytes());
        self.draft.put(vnode, Item::Acl(kind), &id.0);
        let shared = self.acls.shared.entry(id).or_default();
        shared.kept_uses += 1;
        shared.replacement = (!shared.sound).then(|| acl.bytes().to_vec());
        Ok(())
    }

    fn mend_shared(&mut self, id: AclId, shared: &Shared) {
        let (table, part) = (VnodeId::FILESET, |number| Item::SharedAcl(id, number));
        if shared.kept_uses == 0 || !shared.sound {
            (0..=LAST_PART).for_each(|number| self.draft.remove(table, part(number)));
        }
        if shared.kept_uses == 0 {
            return;
        }
        if !shared.sound || shared.stated_uses != Some(shared.kept_uses) {
            self.draft.put(table, part(0), &shared.kept_uses.to_le_bytes());
        }
        let parts = shared.replacement.iter().flat_map(|bytes| bytes.chunks(VALUE_MAX));
        (1..).zip(parts).for_each(|(number, bytes)| self.draft.put(table, part(number), bytes));
    }
}

impl Shared {
    /// A wrong count is no fault of its own if leaves are lost.
    fn fault(&self, has_lost_leaves: bool) -> Option<AclFault> {
        let (stated, found) = (self.stated_uses.unwrap_or(0), self.found_uses);
        let is_stored = self.has_parts || self.stated_uses.is_some();
        if !self.sound && found > 0 {
            let replaced = self.replacement.is_some();
            Some(if replaced { AclFault::Replaceable } else { AclFault::Lost })
        } else if has_lost_leaves || !is_stored {
            None
        } else if stated == 0 && found == 0 {
            Some(AclFault::Unused)
        } else {
            (stated != found).then_some(AclFault::Uses { stated, found })
        }
    }
}
