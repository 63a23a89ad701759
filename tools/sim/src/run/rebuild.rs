//! Rebuilding one fileset from another and their differences, as a restore does.

use super::Run;
use crate::compare;
use crate::model::Fileset;
use sagafs_core::format::{Content, Entry, Extent, Item, Key, Status, VnodeId, BLOCK_BYTES};
use sagafs_core::{Difference, Error, OpenFileset, Operation, Result, XattrMode};
use std::sync::Arc;

/// An item's key, with its old and new values.
type Differing = (Key, Option<Vec<u8>>, Option<Vec<u8>>);

impl Run {
    /// Crashes fall in it too. They find [`compare::SCRATCH`] in any state, and ignore it.
    pub(super) fn rebuild(&mut self) {
        if !self.plan.clones || self.plan.fills || self.plan.fault_odds > 0.0 {
            return;
        }
        let frozen = (0..self.present().len()).filter(|&set| !self.present()[set].is_writable());
        let base = self.rng.choice(frozen.collect::<Vec<_>>());
        let base = base.map(|set| self.mount.filesets[set].clone());
        self.say(format_args!("rebuild from {:?}", base.as_ref().map(|it| it.record().name)));
        self.rebuild_from(base.as_ref()).expect("rebuilding");
        self.tally.rebuilds += 1;
    }

    fn rebuild_from(&self, base: Option<&OpenFileset>) -> Result<()> {
        let (aggregate, name) = (&self.mount.aggregate, compare::SCRATCH);
        let (source, base_name) = (self.open().temporary_clone()?, base.map(|it| it.record().name));
        aggregate
            .administer(&[Operation::Begin { name, base: base_name.as_deref() }], &mut None)?;
        let built = OpenFileset::open_id(aggregate, aggregate.fileset(name)?.id)?;
        let differences = differences(&source, base)?;
        for pass in [remove_entry, remove_vnode, put_vnode, remove_data, add_item] {
            for (key, old, new) in &differences {
                let ((vnode, item), old, new) =
                    (Item::decode(key)?, old.as_deref(), new.as_deref());
                pass(&source, &built, Difference { vnode, item, old, new })?;
            }
        }
        let totals = source.record().totals;
        built.end_building(totals.next_vnode, totals.version)?;
        aggregate.administer(&[Operation::Finish { name }], &mut None)?;

        let expected = as_rebuilt(&self.model(), &built)?;
        compare::content(&built, &expected).expect("the rebuilt fileset equals its source");
        aggregate.administer(&[Operation::Delete { name }], &mut None)
    }
}

/// A few at a time, so that the cursor is used.
fn differences(source: &OpenFileset, base: Option<&OpenFileset>) -> Result<Vec<Differing>> {
    let (mut cursor, mut found, mut offers) = (Key::new(), Vec::new(), 0u32);
    while !source.diff(base, &mut cursor, |Difference { vnode, item, old, new }| {
        assert_ne!(old, new);
        offers += 1;
        let taken = !offers.is_multiple_of(9);
        found.extend(taken.then(|| (item.key(vnode), old.map(Vec::from), new.map(Vec::from))));
        Ok(taken)
    })? {}
    assert!(found.is_sorted_by(|left, right| left.0[..] < right.0[..]));
    Ok(found)
}

/// The status of a vnode of the source, unless it is missing or an orphan.
fn named(source: &OpenFileset, vnode: VnodeId) -> Option<Status> {
    source.status(vnode).ok().filter(|status| status.links > 0)
}

fn remove_entry(_: &OpenFileset, built: &OpenFileset, at: Difference<'_>) -> Result<()> {
    match (at.item, at.old) {
        (Item::Name(name), Some(_)) => built.detach_entry(at.vnode, name),
        _ => Ok(()),
    }
}

fn remove_vnode(source: &OpenFileset, built: &OpenFileset, at: Difference<'_>) -> Result<()> {
    let (Item::Status, Some(old)) = (at.item, at.old) else { return Ok(()) };
    let old = Status::decode(old)?;
    let removed_directory = old.is_directory() && old.links == 0;
    match named(source, at.vnode) {
        Some(new) if new.file_type == old.file_type && !removed_directory => Ok(()),
        _ => built.delete_vnode(at.vnode),
    }
}

fn put_vnode(source: &OpenFileset, built: &OpenFileset, at: Difference<'_>) -> Result<()> {
    let (Item::Status | Item::Target, Some(status)) = (at.item, named(source, at.vnode)) else {
        return Ok(());
    };
    let is_new = built.status(at.vnode) == Err(Error::Stale);
    built.put_vnode(at.vnode, &status, &source.read_link(at.vnode).unwrap_or_default())?;
    // One that was removed to change its type has lost the attributes that did not differ.
    let mut names = Vec::new();
    source.list_xattrs(at.vnode, |name| {
        names.push(name.to_vec());
        is_new
    })?;
    names.iter().try_for_each(|name| copy_xattr(source, built, at.vnode, name))
}

fn copy_xattr(source: &OpenFileset, built: &OpenFileset, id: VnodeId, name: &[u8]) -> Result<()> {
    let value = source.xattr(id, name).ok();
    match built.set_xattr(id, name, value.as_deref(), XattrMode::Any, Default::default()) {
        Err(Error::NoAttribute) => Ok(()),
        result => result,
    }
}

fn remove_data(source: &OpenFileset, built: &OpenFileset, at: Difference<'_>) -> Result<()> {
    match (at.item, at.old, named(source, at.vnode)) {
        (Item::Data(last), Some(old), Some(_)) => {
            built.punch(at.vnode, Extent::decode(last, old)?.first..last + 1)
        }
        _ => Ok(()),
    }
}

fn add_item(source: &OpenFileset, built: &OpenFileset, at: Difference<'_>) -> Result<()> {
    if named(source, at.vnode).is_none() {
        return Ok(());
    }
    match (at.item, at.new) {
        (Item::Xattr(name, _), _) => copy_xattr(source, built, at.vnode, name),
        (Item::Name(name), Some(new)) => {
            let Entry { vnode, offset, .. } = Entry::decode_by_name(new)?;
            built.append_entry(at.vnode, name, vnode, offset)
        }
        (Item::Data(last), Some(new)) => {
            let extent = Extent::decode(last, new)?;
            if let Content::Inline { bytes, .. } = extent.content {
                return built.write_inline(at.vnode, last, bytes);
            }
            let mut bytes = vec![0; extent.stored_bytes() as usize];
            let length = source.read(at.vnode, extent.first * BLOCK_BYTES, &mut bytes)?;
            built.write(at.vnode, extent.first * BLOCK_BYTES, &bytes[..length])
        }
        _ => Ok(()),
    }
}

/// A rebuilt fileset has no orphans, may store its tails otherwise, and keeps its base's marks if
/// they are higher.
fn as_rebuilt(source: &Fileset, built: &OpenFileset) -> Result<Fileset> {
    let (mut expected, totals) = (source.clone(), built.record().totals);
    expected.version = expected.version.max(totals.version);
    expected.next_vnode = expected.next_vnode.max(totals.next_vnode);
    expected.vnodes.retain(|_, vnode| vnode.status.links > 0);
    for (&id, vnode) in &mut expected.vnodes {
        let (found, status) = (built.status(id)?, &mut Arc::make_mut(vnode).status);
        status.stored_bytes = found.stored_bytes;
        status.next_offset = status.next_offset.max(found.next_offset);
    }
    Ok(expected)
}
