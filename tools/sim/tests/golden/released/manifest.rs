// SPDX-License-Identifier: GPL-2.0

//! Describing all that an aggregate holds, as text.
//!
//! A line is a fileset, a path, a subject and a value, with tabs between them. The stored manifests
//! are this code's output under the release. So it prints each field by name, and a field that a
//! later format adds does not belong here.

use sagafs_core::format::{AclKind, FileType, FilesetRecord, Status, Timestamp, VnodeId};
use sagafs_core::format::{BLOCK_BYTES, FIRST_ENTRY_OFFSET};
use sagafs_core::sys::{sha256, Shared};
use sagafs_core::{Aggregate, OpenFileset, Result, Storage};
use std::collections::BTreeMap;
use std::ops::Range;

/// A larger file is sparse, and only its layout has hashes.
const CONTENT_MAX: u64 = 16 << 20;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// How a manifest gives a content: its length, and the start of its SHA-256.
pub fn digest(bytes: &[u8]) -> String {
    format!("{} {}", bytes.len(), hex(&sha256(bytes)[..8]))
}

fn time(time: Timestamp) -> String {
    format!("{}.{:09}", time.seconds, time.nanoseconds)
}

/// The aggregate's identity, and every fileset that has a name.
pub fn of_aggregate(aggregate: &Shared<Aggregate>) -> Result<String> {
    let identity = aggregate.volume.identity();
    let mut text = format!(
        "\t\tidentity\tuuid={} cell={} label={} created={} unwritten={}\n",
        hex(&identity.uuid),
        hex(&identity.cell),
        identity.label.escape_ascii(),
        time(identity.created),
        aggregate.space.unwritten_blocks(),
    );
    let mut records = BTreeMap::new();
    aggregate.registry.filesets(|record| {
        records.insert(record.name.to_vec(), *record);
        Ok(())
    })?;
    for record in records.values() {
        text += &format!("{}\t\trecord\t{}\n", record.name.escape_ascii(), lineage(record));
        text += &of_fileset(aggregate, &record.name)?;
    }
    Ok(text)
}

fn lineage(record: &FilesetRecord) -> String {
    format!(
        "id={:x} public={:x} clone_of={:x} role={} uuid={} created={} damaged={} inconsistent={} \
         origin={:x} shared={} allocated={}",
        record.id.0,
        record.public_id,
        record.clone_of,
        record.role as u8,
        hex(&record.uuid),
        time(record.created),
        record.damaged,
        record.inconsistent,
        record.origin.map_or(0, |origin| origin.id.0),
        record.totals.shared_bytes,
        record.allocated(),
    )
}

/// What a dump carries of a fileset: its settings, its usage and its vnodes.
pub fn of_fileset(aggregate: &Shared<Aggregate>, name: &[u8]) -> Result<String> {
    let fileset = OpenFileset::open_id(aggregate, aggregate.registry.fileset_id(name)?)?;
    let mut text = String::new();
    let mut add = |path: &str, subject: &str, value: String| {
        text += &format!("{}\t{path}\t{subject}\t{value}\n", name.escape_ascii());
    };
    let record = fileset.record();
    add("", "settings", settings(&record));
    add("", "usage", usage(&record));
    let paths = paths(&fileset)?;
    let mut next = VnodeId::ROOT;
    while let Some((vnode, status)) = fileset.vnode_from(next)? {
        let path = paths.get(&vnode).cloned().unwrap_or_else(|| format!("#{}", vnode.0));
        describe(&fileset, vnode, &status, &mut |subject, value| add(&path, subject, value))?;
        next = VnodeId(vnode.0 + 1);
    }
    Ok(text)
}

fn settings(FilesetRecord { settings, .. }: &FilesetRecord) -> String {
    format!(
        "quota={} alloc_limit={} offline={} guarded={} write_delay={} keep={:?} group={} message={}",
        settings.quota,
        settings.alloc_limit,
        settings.offline,
        settings.guarded,
        settings.write_delay,
        settings.keep,
        settings.group.escape_ascii(),
        settings.message.escape_ascii(),
    )
}

fn usage(record: &FilesetRecord) -> String {
    let totals = record.totals;
    format!(
        "next_vnode={} version={} vnodes={} stored={} visible={}",
        totals.next_vnode.0,
        totals.version,
        totals.vnodes,
        totals.stored_bytes,
        record.visible(),
    )
}

/// One path for each vnode that the root leads to.
fn paths(fileset: &OpenFileset) -> Result<BTreeMap<VnodeId, String>> {
    let mut paths = BTreeMap::from([(VnodeId::ROOT, "/".to_owned())]);
    let mut directories = vec![(VnodeId::ROOT, String::new())];
    while let Some((dir, prefix)) = directories.pop() {
        fileset.read_dir(dir, FIRST_ENTRY_OFFSET, |name, entry| {
            let path = format!("{prefix}/{}", name.escape_ascii());
            if entry.file_type == FileType::Directory {
                directories.push((entry.vnode, path.clone()));
            }
            paths.entry(entry.vnode).or_insert(path);
            true
        })?;
    }
    Ok(paths)
}

type Add<'a> = dyn FnMut(&str, String) + 'a;

fn describe(fileset: &OpenFileset, vnode: VnodeId, status: &Status, add: &mut Add) -> Result<()> {
    let mode = ((status.file_type as u16) << 12) | status.permissions;
    let Status { uid, gid, links, size, stored_bytes, uniquifier, next_offset, .. } = status;
    add("stat", format!("{mode:o} {uid} {gid} {links} {}", time(status.mtime)));
    let [btime, atime, ctime] = [status.btime, status.atime, status.ctime].map(time);
    let Status { trimming, detached, overhangs, data_version, fileset_version, .. } = status;
    let status_text = format!(
        "vnode={}.{uniquifier:x} size={size} stored={stored_bytes} flags={:x} trimming={trimming} \
         detached={detached} overhangs={overhangs} versions={data_version},{fileset_version} \
         parent={} times={btime},{atime},{ctime} device={}:{} next_offset={next_offset}",
        vnode.0,
        status.flags.bits(),
        status.parent.0,
        status.device.major,
        status.device.minor,
    );
    add("status", status_text);
    for kind in AclKind::ALL {
        if let Some(acl) = fileset.acl(vnode, kind)? {
            add("acl", format!("{} {}", kind as u8, digest(acl.bytes())));
        }
    }
    let mut names = Vec::new();
    fileset.list_xattrs(vnode, |name| {
        names.extend(AclKind::of_xattr(name).is_none().then(|| name.to_vec()));
        true
    })?;
    for name in names {
        add("xattr", format!("{} {}", name.escape_ascii(), digest(&fileset.xattr(vnode, &name)?)));
    }
    match status.file_type {
        FileType::Regular => data(fileset, vnode, status.size, add),
        FileType::Symlink => fileset.read_link(vnode).map(|target| add("target", digest(&target))),
        FileType::Directory => entries(fileset, vnode, add),
        _ => Ok(()),
    }
}

fn entries(fileset: &OpenFileset, dir: VnodeId, add: &mut Add) -> Result<()> {
    let mut entries = Vec::new();
    fileset.read_dir(dir, FIRST_ENTRY_OFFSET, |name, entry| {
        entries.push((name.to_vec(), entry));
        true
    })?;
    for (name, entry) in entries {
        assert_eq!(fileset.lookup(dir, &name)?, Some(entry), "an entry is not found by its name");
        let (offset, vnode, code) = (entry.offset, entry.vnode.0, entry.file_type as u8);
        add("entry", format!("{offset} {vnode} {code} {}", name.escape_ascii()));
    }
    Ok(())
}

fn data(fileset: &OpenFileset, vnode: VnodeId, size: u64, add: &mut Add) -> Result<()> {
    let read = |bytes: Range<u64>| {
        let mut content = vec![0; (bytes.end - bytes.start) as usize];
        fileset.read(vnode, bytes.start, &mut content).map(|length| digest(&content[..length]))
    };
    // Where one extent ends and the next of its form begins is of no account.
    let mut stretches = Vec::<(&str, Range<u64>)>::new();
    while let Some(region) =
        fileset.region_from(vnode, stretches.last().map_or(0, |it| it.1.end))?
    {
        let form = match region.storage {
            Storage::Inline => "inline",
            Storage::Unwritten => "unwritten",
            _ => "blocks",
        };
        match stretches.last_mut() {
            Some((last, blocks)) if *last == form && blocks.end == region.blocks.start => {
                blocks.end = region.blocks.end
            }
            _ => stretches.push((form, region.blocks)),
        }
    }
    for (form, blocks) in stretches {
        let bytes = blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
        let content = if size > CONTENT_MAX { read(bytes)? } else { String::new() };
        add("layout", format!("{form} {blocks:?} {content}"));
    }
    if size <= CONTENT_MAX {
        add("content", read(0..size)?);
    }
    Ok(())
}
