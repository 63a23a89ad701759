// SPDX-License-Identifier: GPL-2.0

//! The ioctls that describe and change whole filesets.

use super::failure::{cause_of, explain, Failure};
use super::{check_flags, flag, set_text, Call};
use crate::core::format::{Encoded, FilesetId, FilesetRecord, Role, Settings};
use crate::core::{Error as Cause, Operation, Owner};
use crate::linux::fs::copy_array;
use crate::linux::{c as uapi, require};
use crate::vfs::mount::busy::any_is_busy;
use crate::vfs::mount::store::Store;
use crate::vfs::mount::Mount;
use kernel::prelude::*;

type Outcome<T> = crate::core::Result<T>;

/// The contents that a batch may clone, by the position of the operation that names each.
type Sources = [Option<FilesetId>];

const PERMISSION_BITS: u16 = 0o7777;

pub(crate) fn describe(record: &FilesetRecord, out: &mut uapi::sagafs_fileset) -> Result {
    out.id = record.id.0;
    out.state = flag(record.damaged, uapi::SAGAFS_FILESET_DAMAGED)
        | flag(record.cut, uapi::SAGAFS_FILESET_CUT)
        | flag(record.inconsistent, uapi::SAGAFS_FILESET_INCONSISTENT)
        | flag(record.settings.offline, uapi::SAGAFS_FILESET_OFFLINE)
        | flag(record.settings.guarded, uapi::SAGAFS_FILESET_GUARDED);
    out.created = record.created.seconds;
    out.version = record.totals.version;
    out.next_vnode = record.totals.next_vnode.0;
    out.vnodes = record.totals.vnodes;
    out.stored_bytes = record.totals.stored_bytes;
    (out.public_id, out.clone_of) = (record.public_id, record.clone_of);
    out.role = record.role as u64;
    (out.visible, out.allocated) = (record.visible(), record.allocated());
    (out.quota, out.alloc_limit) = (record.settings.quota, record.settings.alloc_limit);
    out.uuid = record.uuid;
    (out.origin, out.generation) = (record.origin.map_or(0, |origin| origin.id.0), record.frozen.0);
    (out.policy.write_delay, out.policy.keep) = (record.settings.write_delay, record.settings.keep);
    (out.history_limit, out.sequence) = (record.settings.history_limit, record.sequence());
    out.policy.reserved = 0;
    out.reserved.fill(0);
    set_text(&mut out.policy.group, &record.settings.group)?;
    set_text(&mut out.message, &record.settings.message)?;
    set_text(&mut out.name, &record.name)
}

fn note_mount(store: &Store, out: &mut uapi::sagafs_fileset) {
    out.state |= flag(store.visit(out.id, |_| ()), uapi::SAGAFS_FILESET_MOUNTED);
    let has_readers = store.aggregate().registry.has_readers(FilesetId(out.id));
    out.state |= flag(has_readers, uapi::SAGAFS_FILESET_BEING_READ);
}

pub(crate) fn list(store: &Store, io: &mut uapi::sagafs_list) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_LIST_DELETED)?;
    io.count = 0;
    let Some(first) = io.after.checked_add(1) else { return Ok(()) };
    let (mut slots, mut described) = (io.filesets.iter_mut(), Ok(()));
    store.aggregate().registry.records_from(FilesetId(first), |record| {
        if record.is_deleted() && io.flags == 0 {
            return Ok(true);
        }
        let Some(slot) = slots.next() else { return Ok(false) };
        described = describe(record, slot);
        io.count += 1;
        Ok(described.is_ok())
    })?;
    io.filesets.iter_mut().take(io.count as usize).for_each(|out| note_mount(store, out));
    described
}

pub(crate) fn info(store: &Store, io: &mut uapi::sagafs_info) -> Result {
    check_flags(io.flags & !uapi::SAGAFS_INFO_SETTLE)?;
    require(is_zero(&io.fileset.reserved), EINVAL)?;
    if io.flags != 0 {
        let id = store.aggregate().registry.fileset_id(text(&io.fileset.name)?)?.0;
        store.try_write_back(id..=id);
    }
    describe_named(store, &mut io.fileset)
}

// A record is large, and must not be part of a frame that writes back.
#[inline(never)]
fn describe_named(store: &Store, io: &mut uapi::sagafs_fileset) -> Result {
    let record = store.aggregate().registry.fileset(text(&io.name)?)?;
    describe(&record, io)?;
    note_mount(store, io);
    Ok(())
}

pub(crate) fn reap(store: &Store, io: &mut uapi::sagafs_reap) -> Result {
    check_flags(io.flags)?;
    io.more = store.aggregate().registry.reap_some()?.into();
    Ok(())
}

pub(crate) fn administer(
    store: &Store,
    call: &Call<'_>,
    io: &mut uapi::sagafs_administer,
) -> Result {
    let mut failed = None;
    let is_in_range = (1..=uapi::SAGAFS_OPERATIONS_MAX).contains(&io.count);
    let outcome = match is_in_range.then(|| copy_array(io.operations, io.count as usize)) {
        _ if io.flags != 0 => Err(Cause::Invalid("unknown flags").into()),
        None => Err(Cause::Invalid("a batch has 1 to 256 operations").into()),
        Some(Err(error)) => Err(error.into()),
        Some(Ok(requests)) => {
            let work = || Ok(apply(store, &requests, &mut failed));
            // The core refuses the batch if the whole aggregate is frozen.
            let is_busy = any_is_busy();
            let allowed =
                if is_busy { call.file.writing_past_freeze(work) } else { call.file.writing(work) };
            allowed.unwrap_or_else(|error| Err(error.into()))
        }
    };
    io.failed = failed.map_or(io.count, |index| index as u64);
    io.cause = cause_of(&outcome);
    explain(&mut io.reason, outcome)
}

fn apply(
    store: &Store,
    requests: &[uapi::sagafs_operation],
    failed: &mut Option<usize>,
) -> Result<(), Failure> {
    let no_memory = |_| Cause::NoMemory;
    let mut settings =
        KVVec::from_elem(Settings::default(), requests.len(), GFP_KERNEL).map_err(no_memory)?;
    let mut operations = KVVec::new();
    for (index, (request, settings)) in requests.iter().zip(&mut settings).enumerate() {
        let operation = decode(request, settings).inspect_err(|_| *failed = Some(index))?;
        operations.push(operation, GFP_KERNEL).map_err(no_memory)?;
    }

    // Writeback can be long, so other batches go on meanwhile, and may give a name other content.
    let mut written = KVec::from_elem(None, requests.len(), GFP_KERNEL).map_err(no_memory)?;
    let _names_held = loop {
        let names_held = store.names.lock();
        if !note_sources(store, &operations, &mut written)? {
            break names_held;
        }
        drop(names_held);
        for (index, id) in written.iter().enumerate() {
            let outcome = id.map_or(Ok(()), |id| store.write_back(id.0));
            outcome.map_err(Failure::WriteBack).inspect_err(|_| *failed = Some(index))?;
        }
    };
    let outcome = store.aggregate().registry.administer(&operations, failed);
    // A batch whose checkpoint failed has taken effect in memory.
    for operation in &operations {
        if let Operation::Rename { to, .. } = operation {
            if let Ok(Some(id)) = find(store, to) {
                store.visit(id.0, Mount::refresh_name);
            }
        }
    }
    Ok(outcome?)
}

#[inline(never)]
fn find(store: &Store, name: &[u8]) -> Outcome<Option<FilesetId>> {
    match store.aggregate().registry.fileset_id(name) {
        Ok(id) => Ok(Some(id)),
        // The core refuses the operation that has this name, unless an earlier one brings it about.
        Err(Cause::NoFileset | Cause::NameTooLong | Cause::Invalid(_)) => Ok(None),
        Err(cause) => Err(cause),
    }
}

/// Brings `sources` up to date, and says whether any has changed. What is renamed before a clone
/// may be its source.
fn note_sources(store: &Store, batch: &[Operation<'_>], sources: &mut Sources) -> Outcome<bool> {
    let clones =
        |step: &Operation<'_>| matches!(step, Operation::Clone { .. } | Operation::Begin { .. });
    let last_clone = batch.iter().rposition(clones);
    let mut changed = false;
    for (operation, source) in batch.iter().zip(sources).take(last_clone.map_or(0, |at| at + 1)) {
        if let Operation::Clone { source: name, .. }
        | Operation::Begin { base: Some(name), .. }
        | Operation::Rename { from: name, .. } = operation
        {
            let id = find(store, name)?;
            changed |= core::mem::replace(source, id) != id;
        }
    }
    Ok(changed)
}

/// The operation that `request` asks for. It may borrow `settings`, which are filled in for it.
#[inline(never)]
fn decode<'a>(
    request: &'a uapi::sagafs_operation,
    settings: &'a mut Settings,
) -> Outcome<Operation<'a>> {
    let (name, other) = (text(&request.name)?, text(&request.other)?);
    let operation = match request.kind {
        uapi::SAGAFS_OP_CREATE => Operation::Create { name, owner: owner(request)? },
        uapi::SAGAFS_OP_CLONE | uapi::SAGAFS_OP_RECLONE => {
            let role = u8::try_from(request.role).ok().and_then(Role::from_code);
            let role = role.ok_or(Cause::Invalid("unknown role"))?;
            let replace = request.kind == uapi::SAGAFS_OP_RECLONE;
            Operation::Clone { source: name, name: other, role, replace }
        }
        uapi::SAGAFS_OP_SET => {
            if request.state & !(uapi::SAGAFS_FILESET_OFFLINE | uapi::SAGAFS_FILESET_GUARDED) != 0 {
                return Err(Cause::Invalid("offline and guarded are the only states to set"));
            }
            (settings.quota, settings.alloc_limit) = (request.quota, request.alloc_limit);
            settings.offline = request.state & uapi::SAGAFS_FILESET_OFFLINE != 0;
            settings.guarded = request.state & uapi::SAGAFS_FILESET_GUARDED != 0;
            (settings.write_delay, settings.keep) =
                (request.policy.write_delay, request.policy.keep);
            settings.history_limit = match request.history_limit {
                0 => Settings::SAME_LIMIT,
                u64::MAX => 0,
                bytes => bytes,
            };
            settings.group = Encoded::copy_of(text(&request.policy.group)?).unwrap_or_default();
            settings.message = Encoded::copy_of(text(&request.message)?)
                .ok_or(Cause::Invalid("the message is too long"))?;
            Operation::Set { name, settings }
        }
        uapi::SAGAFS_OP_RENAME => Operation::Rename { from: name, to: other },
        uapi::SAGAFS_OP_DELETE => Operation::Delete { name },
        uapi::SAGAFS_OP_SWAP => Operation::Swap { a: name, b: other },
        uapi::SAGAFS_OP_ROLLBACK => {
            Operation::Rollback { name, clone: other, keep_as: text(&request.keep_as)? }
        }
        uapi::SAGAFS_OP_BEGIN => {
            Operation::Begin { name, base: Some(other).filter(|it| !it.is_empty()) }
        }
        uapi::SAGAFS_OP_FINISH => Operation::Finish { name },
        uapi::SAGAFS_OP_IDENTIFY => {
            let [public_id, clone_of] =
                [request.id, request.clone_of].map(|id| (id != 0).then_some(id));
            let uuid = Some(request.uuid).filter(|uuid| !is_zero(uuid));
            Operation::Identify { name, public_id, clone_of, uuid }
        }
        uapi::SAGAFS_OP_STAMP => {
            if request.state & !uapi::SAGAFS_FILESET_CUT != 0 {
                return Err(Cause::Invalid("cut is the only state to stamp"));
            }
            let (created, sequence, cut) = (request.created, request.version, request.state != 0);
            Operation::Stamp { name, created, sequence, cut }
        }
        uapi::SAGAFS_OP_EVICT => Operation::Evict { name },
        uapi::SAGAFS_OP_EXPECT => {
            let version = Some(request.version).filter(|&version| version != u64::MAX);
            Operation::Expect { name, id: FilesetId(request.id), version }
        }
        _ => return Err(Cause::Invalid("unknown kind of operation")),
    };
    check_unused(request, &operation).map(|()| operation)
}

fn check_unused(request: &uapi::sagafs_operation, operation: &Operation<'_>) -> Outcome<()> {
    use Operation::{Begin, Clone, Create, Expect, Identify, Rename, Rollback, Set, Stamp, Swap};
    let uapi::sagafs_policy { write_delay, keep, reserved, group } = &request.policy;
    let limits = [request.history_limit, request.quota, request.alloc_limit, (*write_delay).into()];
    let no_settings =
        is_zero(&limits) && is_zero(&request.message) && is_zero(keep) && is_zero(group);
    let no_owner = is_zero(&[request.uid, request.gid, request.permissions]);
    let fields_fit = [
        is_zero(&request.other)
            || matches!(
                operation,
                Begin { .. } | Clone { .. } | Rename { .. } | Rollback { .. } | Swap { .. }
            ),
        request.id == 0 || matches!(operation, Identify { .. } | Expect { .. }),
        (request.clone_of == 0 && is_zero(&request.uuid)) || matches!(operation, Identify { .. }),
        request.version == 0 || matches!(operation, Expect { .. } | Stamp { .. }),
        request.state == 0 || matches!(operation, Set { .. } | Stamp { .. }),
        request.created == 0 || matches!(operation, Stamp { .. }),
        is_zero(&request.keep_as) || matches!(operation, Rollback { .. }),
        request.role == 0 || matches!(operation, Clone { .. }),
        no_owner || matches!(operation, Create { .. }),
        no_settings || matches!(operation, Set { .. }),
        is_zero(&request.reserved) && *reserved == 0,
    ];
    require(!fields_fit.contains(&false), Cause::Invalid("an unused or reserved field is not zero"))
}

fn owner(request: &uapi::sagafs_operation) -> Outcome<Owner> {
    // To Linux, the largest id means none.
    let id = |id: u64| u32::try_from(id).ok().filter(|&id| id != u32::MAX);
    match (id(request.uid), id(request.gid), u16::try_from(request.permissions)) {
        (Some(uid), Some(gid), Ok(permissions @ 0..=PERMISSION_BITS)) => {
            Ok(Owner { uid, gid, permissions })
        }
        _ => Err(Cause::Invalid("the owner, the group or the permissions are out of range")),
    }
}

fn is_zero<T: Default + PartialEq>(field: &[T]) -> bool {
    field.iter().all(|part| *part == T::default())
}

/// What `field` has before its NUL.
pub(crate) fn text(field: &[u8]) -> Outcome<&[u8]> {
    let length = field.iter().position(|&byte| byte == 0);
    Ok(&field[..length.ok_or(Cause::Invalid("a name or a message does not end with NUL"))?])
}
