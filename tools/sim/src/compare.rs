//! Comparing the core with the model, through the calls that a host makes.

use crate::model::{Fileset, Model, Vnode};
use anyhow::{ensure, Context, Result};
use sagafs_core::format::{AclId, AclKind};
use sagafs_core::format::{FileType, Status, VnodeId, BLOCK_BYTES, BLOCK_SIZE, FILE_BLOCKS_MAX};
use sagafs_core::sys::Shared;
use sagafs_core::vnode::Marks;
use sagafs_core::{Aggregate, Mapping, OpenFileset, Region, Storage};
use std::collections::BTreeMap;
use std::sync::Arc;

/// How the names start of the filesets that the model does not follow.
pub const SCRATCH: &[u8] = b"scratch.";

/// Opens all filesets, in the model's order.
pub fn open_filesets(aggregate: &Shared<Aggregate>) -> sagafs_core::Result<Vec<OpenFileset>> {
    let mut ids = BTreeMap::new();
    aggregate.registry.filesets(|record| {
        ids.insert(record.name.to_vec(), record.id);
        Ok(())
    })?;
    ids.retain(|name, _| !name.starts_with(SCRATCH));
    ids.into_values().map(|id| OpenFileset::open_id(aggregate, id)).collect()
}

/// The last of the states from `first` on that the filesets are in. The orphans of those that can
/// be written are left out, since their removal is not in the journal.
pub fn find_state(filesets: &[OpenFileset], history: &[Model], first: usize) -> Result<usize> {
    find_recovered(filesets, history, first, &[]).map(|(index, _)| index)
}

/// Like [`find_state`], after a recovery that logged `reports`. Each file that they name may have
/// the data of an earlier of those states. Also returns the state as it was found.
pub fn find_recovered(
    filesets: &[OpenFileset],
    history: &[Model],
    first: usize,
    reports: &[String],
) -> Result<(usize, Model)> {
    let versions: Vec<u64> = filesets.iter().map(|open| open.record().totals.version).collect();
    let versions_of = |model: &Model| model.iter().map(|set| set.version).collect::<Vec<_>>();
    let recovered = |(open, model): (&OpenFileset, &Arc<Fileset>)| {
        label(open, model)?;
        match model.is_writable() {
            true => named_vnodes(open, model),
            false => content(open, model),
        }
    };
    let mut failure = None;
    for (index, model) in history.iter().enumerate().skip(first).rev() {
        if versions_of(model) == versions {
            let mut model = model.clone();
            for (open, fileset) in filesets.iter().zip(&mut model).filter(|_| !reports.is_empty()) {
                take_back_writes(open, fileset, &history[first..index], reports);
            }
            match filesets.iter().zip(&model).try_for_each(recovered) {
                Ok(()) => return Ok((index, model)),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
    }
    Err(failure.unwrap_or_else(|| {
        let (synced, last) = (versions_of(&history[first]), history.last().map(versions_of));
        anyhow::anyhow!("versions {versions:?} are no state from the synced {synced:?} to {last:?}")
    }))
}

/// Gives each file that `reports` name the data that it has in `open`, if it had that `earlier`.
fn take_back_writes(
    open: &OpenFileset,
    model: &mut Arc<Fileset>,
    earlier: &[Model],
    reports: &[String],
) {
    for (&id, now) in &model.clone().vnodes {
        let named = format!("fileset {}, vnode {},", model.name.escape_ascii(), id.0);
        let Some(found) =
            reports.iter().find(|it| it.starts_with(&named)).and_then(|_| open.status(id).ok())
        else {
            continue;
        };
        let sets = earlier.iter().rev().flatten().filter(|set| set.name == model.name);
        let with_data_of = |old: &Arc<Vnode>| {
            let Status { size, stored_bytes, data_version, .. } = old.status;
            let fileset_version = found.fileset_version.min(now.status.fileset_version);
            let status = Status { size, stored_bytes, data_version, fileset_version, ..now.status };
            Vnode {
                status,
                blocks: old.blocks.clone(),
                unwritten: old.unwritten.clone(),
                ..(**now).clone()
            }
        };
        let mut candidates = sets.filter_map(|set| set.vnodes.get(&id)).map(with_data_of);
        if let Some(kept) = candidates.find(|it| vnode(open, id, it).is_ok()) {
            Arc::make_mut(model).vnodes.insert(id, Arc::new(kept));
        }
    }
}

/// Compares what stays with a fileset's name.
pub fn label(open: &OpenFileset, model: &Fileset) -> Result<()> {
    let record = open.record();
    let found = (&record.name[..], record.role, record.settings);
    ensure!(found == (&model.name[..], model.role, model.settings), "a fileset is {found:?}");
    Ok(())
}

fn named_vnodes(open: &OpenFileset, model: &Fileset) -> Result<()> {
    ensure!(!open.record().damaged, "a fileset is marked as damaged");
    ensure!(open.record().totals.next_vnode == model.next_vnode, "the next vnode differs");
    let mut named = model.vnodes.iter().filter(|(_, vnode)| vnode.status.links > 0);
    named.try_for_each(|(&id, expected)| vnode(open, id, expected))
}

/// Compares all that is in a fileset, with its orphans and counters.
pub fn content(open: &OpenFileset, model: &Fileset) -> Result<()> {
    named_vnodes(open, model)?;
    let mut stored_bytes = 0;
    for (&id, expected) in &model.vnodes {
        if expected.status.links == 0 {
            vnode(open, id, expected)?;
        }
        stored_bytes += open.status(id)?.stored_bytes;
    }
    let totals = open.record().totals;
    let expected = (model.version, model.vnodes.len() as u64, stored_bytes, model.charged_bytes());
    let found = (totals.version, totals.vnodes, totals.stored_bytes, totals.charged_bytes);
    ensure!(found == expected, "the counters are {found:?}, not {expected:?}");
    Ok(())
}

/// Compares all of a vnode.
pub fn vnode(open: &OpenFileset, id: VnodeId, model: &Vnode) -> Result<()> {
    let whole = || {
        status(open.status(id)?, model.status)?;
        acls(open, id, model)?;
        xattrs(open, id, model)?;
        match model.status.file_type {
            FileType::Regular => data(open, id, model).and_then(|()| layout(open, id, model))?,
            FileType::Directory => entries(open, id, model)?,
            FileType::Symlink => ensure!(*open.read_link(id)? == model.target, "wrong target"),
            _ => {}
        }
        Ok(())
    };
    whole().with_context(|| format!("vnode {} of {:?}", id.0, open.record().name))
}

/// Compares two statuses, as far as the model knows its own.
pub fn status(found: Status, mut expected: Status) -> Result<()> {
    if expected.uniquifier == 0 {
        expected.uniquifier = found.uniquifier;
    }
    if found.trimming && found.stored_bytes >= expected.stored_bytes {
        (expected.trimming, expected.stored_bytes) = (true, found.stored_bytes);
    }
    ensure!(found == expected, "the status is\n{found:?}, not\n{expected:?}");
    Ok(())
}

fn acls(open: &OpenFileset, id: VnodeId, model: &Vnode) -> Result<()> {
    let acls = model.acls.each_ref().map(|acl| acl.as_deref().map(AclId::of));
    let expected = Marks { acls, has_xattrs: !model.xattrs.is_empty() };
    let (_, found) = open.status_and_marks(id)?;
    ensure!(found == expected, "the marks are {found:?}, not {expected:?}");
    for (kind, stored) in AclKind::ALL.into_iter().zip(&model.acls) {
        let Some(stored) = stored else { continue };
        let found = open.acl(id, kind)?;
        let same = match kind {
            AclKind::Object => found == model.shown_acl()?,
            _ => found.is_some_and(|found| *found.bytes() == **stored),
        };
        ensure!(same, "the ACL of kind {kind:?} differs");
    }
    Ok(())
}

fn xattrs(open: &OpenFileset, id: VnodeId, model: &Vnode) -> Result<()> {
    let mut names = Vec::new();
    open.list_xattrs(id, |name| {
        names.push(name.to_vec());
        true
    })?;
    let acls = AclKind::ALL.into_iter().zip(&model.acls).filter(|(_, acl)| acl.is_some());
    let expected = acls.map(|(kind, _)| kind.xattr().to_bytes());
    let expected = expected.chain(model.xattrs.keys().map(Vec::as_slice));
    ensure!(names.iter().eq(expected), "the attributes' names differ");
    for (name, value) in &model.xattrs {
        ensure!(*open.xattr(id, name)? == **value, "attribute {} differs", name.escape_ascii());
    }
    Ok(())
}

fn entries(open: &OpenFileset, id: VnodeId, model: &Vnode) -> Result<()> {
    let mut expected: Vec<_> = model.entries.iter().map(|(name, e)| (name.clone(), *e)).collect();
    expected.sort_by_key(|(_, entry)| entry.offset);
    // A few at a time, as `getdents` does.
    let (mut found, mut offset) = (Vec::new(), Some(0));
    while let Some(from) = offset.take() {
        open.read_dir(id, from, |name, entry| {
            found.push((name.to_vec(), entry));
            offset = found.len().is_multiple_of(7).then_some(entry.offset + 1);
            offset.is_none()
        })?;
    }
    ensure!(found == expected, "the entries are {found:?}, not {expected:?}");
    for (name, entry) in found {
        ensure!(open.lookup(id, &name)? == Some(entry), "{entry:?} is not found by name");
    }
    for reverse in [false, true].into_iter().filter(|_| !model.entries.is_empty()) {
        let mut names = Vec::new();
        open.names(id, (&[], None), reverse, |name, _| {
            names.insert(if reverse { 0 } else { names.len() }, name.to_vec());
            true
        })?;
        ensure!(names.iter().eq(model.entries.keys()), "the names in order are {names:?}");
    }
    Ok(())
}

/// Follows the map, so that a sparse file costs only what it stores.
fn data(open: &OpenFileset, id: VnodeId, model: &Vnode) -> Result<()> {
    let (mut next, mut stored) = (0, 0);
    while next < model.status.size.div_ceil(BLOCK_BYTES) {
        let blocks = match open.map(id, next, FILE_BLOCKS_MAX)? {
            Mapping::Hole { blocks } => {
                next += blocks;
                continue;
            }
            Mapping::Bytes(_) => 1,
            Mapping::Stored(stored) => stored.blocks(),
        };
        let mut bytes = vec![0; blocks as usize * BLOCK_SIZE];
        open.read(id, next * BLOCK_BYTES, &mut bytes)?;
        for found in bytes.chunks(BLOCK_SIZE) {
            let expected = model.blocks.get(&next).map(|stored| stored.block.bytes());
            ensure!(expected.as_deref() == Some(found), "block {next} differs");
            (next, stored) = (next + 1, stored + 1);
        }
    }
    ensure!(stored == model.blocks.len(), "{stored} blocks of {} are there", model.blocks.len());
    Ok(())
}

fn regions(open: &OpenFileset, id: VnodeId) -> Result<Vec<Region>> {
    let (mut regions, mut next) = (Vec::new(), 0);
    while let Some(region) = open.region_from(id, next)? {
        ensure!(next <= region.blocks.start && !region.blocks.is_empty(), "{region:?} is no step");
        next = region.blocks.end;
        regions.push(region);
    }
    Ok(regions)
}

/// Compares which blocks are whole, inline and unwritten, and where a seek finds data.
fn layout(open: &OpenFileset, id: VnodeId, model: &Vnode) -> Result<()> {
    let (mut data, mut unwritten) = (Vec::new(), Vec::new());
    for Region { blocks, storage, .. } in regions(open, id)? {
        if storage == Storage::Unwritten {
            let found = open.data_from(id, blocks.start)?.map(|found| found.start);
            let expected = model.blocks.range(blocks.start..).next().map(|(&index, _)| index);
            ensure!(found == expected, "the data after {blocks:?} starts at {found:?}");
            unwritten.extend(blocks);
        } else {
            data.extend(blocks.map(|index| (index, storage == Storage::Inline)));
        }
    }
    let expected = model.blocks.iter().map(|(&index, stored)| (index, stored.inline.is_some()));
    ensure!(data.iter().copied().eq(expected), "the blocks, and which are inline, are {data:?}");
    ensure!(unwritten.iter().eq(&model.unwritten), "the unwritten blocks are {unwritten:?}");
    Ok(())
}

/// Requires that a block which occurs twice in the model is called shared. If the model is
/// `all_there_is`, with no clones or leftovers, no other may be.
pub fn sharing(filesets: &[OpenFileset], model: &Model, all_there_is: bool) -> Result<()> {
    let mut references = BTreeMap::<u64, u64>::new();
    let files = model.iter().flat_map(|fileset| fileset.vnodes.values());
    for stored in files.flat_map(|file| file.blocks.values()) {
        *references.entry(stored.identity).or_default() += 1;
    }
    for (open, fileset) in filesets.iter().zip(model) {
        for (&id, file) in fileset.vnodes.iter().filter(|(_, it)| it.status.stored_bytes > 0) {
            for region in regions(open, id)? {
                let mut blocks = file.blocks.range(region.blocks.clone());
                let is_right = match (region.is_shared, region.storage) {
                    (false, _) => blocks.all(|(_, it)| references[&it.identity] == 1),
                    (true, _) if !all_there_is => true,
                    (true, Storage::Unwritten) => false,
                    (true, _) => blocks.all(|(_, it)| references[&it.identity] > 1),
                };
                ensure!(is_right, "{id:?} of {:?} has {region:?}", open.record().name);
            }
        }
    }
    Ok(())
}
