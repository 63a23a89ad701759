//! Checking the filesets in turn, each after its origin and against what that points to.
//!
//! What a fileset has from up to its floor must be its origin's too, and the rest of what the origin
//! has must be on its dead list. So a repair of an origin passes down: an heir makes its own what the
//! origin has given up, and gets a new dead list.

use crate::dead_list::DeadList;
use crate::fileset::{AclStock, Draft, Fileset, Heritage};
use crate::forest::Forest;
use crate::lineage::{fault, heirs, latest_birth, origin_of, repair_birth};
use crate::references::References;
use crate::registry::label;
use crate::space::Volume;
use crate::{CloneFault, Counter, Finding, Options, Result, Stage, TreeName, VnodeFault};
use sagafs_core::acl::Cell;
use sagafs_core::format::{FilesetRecord, FilesetTotals, Generation, Role};
use std::collections::HashSet;
use std::rc::Rc;

/// What a repair does with a fileset's tree.
pub enum Change {
    None,
    Edit(Box<Draft>),
    /// It has its origin's root, and gets the new one.
    FollowOrigin,
}

/// A fileset as it should be.
pub struct Mended {
    pub record: FilesetRecord,
    pub change: Change,
    /// Its dead list, if that must change, but for what the repair adds to the origin.
    pub dead: Option<References>,
}

/// A fileset that was checked, as its heirs see it.
struct Ancestor {
    record: FilesetRecord,
    references: Rc<References>,
    changed: bool,
    /// The repair takes something out of its content.
    loses: bool,
}

/// The fileset whose content is not what it was, once `finding` is repaired.
fn loser(finding: &Finding) -> Option<&String> {
    match finding {
        Finding::Vnode { fileset, fault: VnodeFault::Unreachable, .. } => Some(fileset),
        Finding::Vnode { fileset, .. }
        | Finding::Acl { fileset, .. }
        | Finding::RecordLost { fileset }
        | Finding::Node { tree: TreeName::Fileset(fileset), .. }
        | Finding::BadItem { tree: TreeName::Fileset(fileset), .. } => {
            finding.loses_data().then_some(fileset)
        }
        _ => None,
    }
}

/// Checks every fileset. In the result each comes after its origin.
pub fn check(
    mut forest: Forest,
    volume: &mut Volume<'_>,
    generation: Generation,
    local_cell: Cell,
    options: &Options<'_>,
    findings: &mut Vec<Finding>,
) -> Result<Vec<Mended>> {
    let (mut done, total) = (0, forest.trees.values().map(|tree| tree.slots.len()).sum());
    let mut leaf_done = || {
        done += 1;
        options.tell(Stage::Filesets, done, total);
    };
    let heirs = heirs(forest.registry.records.values());
    // The origin of each fileset that is still to come, as far as that was checked.
    let mut waiting = std::collections::BTreeMap::<_, Rc<Ancestor>>::new();
    let (mut filesets, mut stock) = (Vec::new(), AclStock::new(local_cell));
    let (mut losers, mut noted) = (HashSet::new(), 0);
    for id in forest.order {
        let (stated, origin) = (forest.registry.records[&id], waiting.remove(&id));
        let (origin, counted) = (origin.as_deref(), !forest.reinvented.contains(&id));
        if stated.damaged {
            findings.push(Finding::MarkedDamaged { fileset: label(&stated) });
        }
        let (totals, change, references) = match (forest.trees.remove(&id), origin) {
            (Some(tree), _) => {
                let heritage = Heritage {
                    floor: stated.floor(),
                    latest: latest_birth(&stated, generation),
                    own_birth: repair_birth(&stated, generation),
                    origin: origin.map(|origin| &*origin.references),
                    origin_changed: origin.is_some_and(|origin| origin.changed),
                    related: origin_of(&stated).is_some() || heirs.contains_key(&Some(id)),
                };
                let volume = &mut volume.above(stated.floor());
                let mut fileset =
                    Fileset::new(volume, tree, &stated, heritage, &mut stock, options.read_data);
                fileset.check_items(findings, &mut leaf_done);
                let (totals, draft, references) = fileset.finish(counted, findings)?;
                (
                    totals,
                    draft.map_or(Change::None, |draft| Change::Edit(draft.into())),
                    references.into(),
                )
            }
            (None, Some(origin)) => follow(&stated, origin, counted, findings),
            (None, None) => unreachable!("only a fileset with an origin can lack a skeleton"),
        };
        let changed = !matches!(change, Change::None);
        losers.extend(findings[noted..].iter().filter_map(loser).cloned());
        noted = findings.len();
        let follows_loser =
            matches!(change, Change::FollowOrigin) && origin.is_some_and(|it| it.loses);
        let loses = follows_loser || losers.contains(&label(&stated));
        let mut record = FilesetRecord { totals, damaged: false, ..stated };
        if loses && record.role != Role::ReadWrite {
            // An increment since the sound content would not bring back what is cut out here.
            record.cut = true;
            record.renew_uuid();
        }
        let mut this = Ancestor { record, references, changed, loses };
        let dead = forest
            .dead_lists
            .remove(&id)
            .and_then(|list| check_inheritance(&mut this, origin, list, counted, volume, findings));
        filesets.push(Mended { record: this.record, change, dead });
        let this = Rc::new(this);
        waiting
            .extend(heirs.get(&Some(id)).into_iter().flatten().map(|&heir| (heir, this.clone())));
    }
    Ok(filesets)
}

fn compare<const N: usize>(
    record: &FilesetRecord,
    counters: [(Counter, u64, u64); N],
    findings: &mut Vec<Finding>,
) {
    for (counter, stated, found) in
        counters.into_iter().filter(|(_, stated, found)| stated != found)
    {
        findings.push(Finding::FilesetTotal { fileset: label(record), counter, stated, found });
    }
}

/// Checks a fileset that has its origin's root, without reading the tree again.
fn follow(
    record: &FilesetRecord,
    origin: &Ancestor,
    counted: bool,
    findings: &mut Vec<Finding>,
) -> (FilesetTotals, Change, Rc<References>) {
    let (stated, theirs) = (record.totals, origin.record.totals);
    let found = FilesetTotals {
        next_vnode: stated.next_vnode.max(theirs.next_vnode),
        version: stated.version.max(theirs.version),
        shared_bytes: theirs.stored_bytes,
        ..theirs
    };
    if origin.changed {
        findings.push(fault(record, CloneFault::SharesDamage(label(&origin.record))));
    } else if counted {
        let counters = [
            (Counter::Vnodes, stated.vnodes, found.vnodes),
            (Counter::StoredBytes, stated.stored_bytes, found.stored_bytes),
            (Counter::NextVnode, stated.next_vnode.0, found.next_vnode.0),
            (Counter::Version, stated.version, found.version),
            (Counter::SharedBytes, stated.shared_bytes, found.shared_bytes),
            (Counter::ChargedBytes, stated.charged_bytes, found.charged_bytes),
        ];
        compare(record, counters, findings);
    }
    (
        found,
        if origin.changed { Change::FollowOrigin } else { Change::None },
        origin.references.clone(),
    )
}

/// Checks the dead list, and the record's copy of the origin's charge. Returns the new list, if one
/// is needed.
fn check_inheritance(
    this: &mut Ancestor,
    origin: Option<&Ancestor>,
    list: DeadList,
    counted: bool,
    volume: &mut Volume<'_>,
    findings: &mut Vec<Finding>,
) -> Option<References> {
    let expected =
        origin.map(|origin| origin.references.without(&this.references)).unwrap_or_default();
    let origin_charge = origin.map_or(0, |origin| origin.record.totals.charged_bytes);
    let stated_charge = this
        .record
        .origin
        .as_mut()
        .map(|at| std::mem::replace(&mut at.charged_bytes, origin_charge));
    let stated_items = std::mem::replace(&mut this.record.dead_items, list.items);

    // After any other repair the list is made anew, and it is no fault that it differs.
    let settled =
        counted && list.sound && !this.changed && origin.is_none_or(|origin| !origin.changed);
    if settled {
        let counters = [
            (Counter::OriginChargedBytes, stated_charge.unwrap_or(0), origin_charge),
            (Counter::DeadItems, stated_items, list.items),
        ];
        compare(&this.record, counters, findings);
        if list.references == expected {
            return None;
        }
        findings.push(fault(&this.record, CloneFault::WrongDeadList));
    }
    list.nodes.iter().for_each(|node| volume.space.release(node));
    Some(expected)
}
