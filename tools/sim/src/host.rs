//! What a host does around the core: mkfs, mount, fsck, and keeping the log.

use crate::disk::{Disk, Image};
use sagafs_core::format::{FileType, RecordHeader, BLOCK_SIZE, DEFAULT_CELL, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::{fail_allocations, set_logger, BlockDevice};
use sagafs_core::sys::{Severity, Shared};
use sagafs_core::volume::read_superblock;
use sagafs_core::{format::VnodeId, Attributes, Error, OpenFileset};
use sagafs_core::{Aggregate, Finding, FormatOptions, Label, NewVnode, Owner, Result, Scrub};
use std::cell::RefCell;
use std::sync::Arc;

/// Who owns what the tests make.
pub const OWNER: Owner = Owner { uid: 1000, gid: 100, permissions: 0o755 };
/// Bounds the lines that a thread keeps if nobody takes them.
const LINES_MAX: usize = 1000;

thread_local! {
    static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// The warnings and errors that the core has logged on this thread since the last call.
pub fn take_complaints() -> Vec<String> {
    set_logger(|severity, line| {
        LINES.with_borrow_mut(|lines| {
            if severity != Severity::Info && lines.len() < LINES_MAX {
                lines.push(line.to_string());
            }
        })
    });
    LINES.take()
}

/// What to create a vnode of this type from.
pub fn new_vnode(file_type: FileType) -> NewVnode<'static> {
    NewVnode { file_type, owner: OWNER, device: Default::default(), target: &[] }
}

/// Makes an empty aggregate on `disk`.
pub fn format(disk: &Arc<Disk>) {
    let options =
        FormatOptions { uuid: [7; 16], cell: DEFAULT_CELL, label: Label::default(), root: OWNER };
    Aggregate::format(disk.device(), &options).expect("mkfs");
    take_complaints();
}

/// A new disk with an empty aggregate.
pub fn formatted(mebibytes: u64) -> Arc<Disk> {
    let disk = Disk::new(Image::blank(mebibytes));
    format(&disk);
    disk
}

/// The commit records that continue the newest checkpoint of `image`, in order.
pub fn records(image: &Image) -> Vec<RecordHeader> {
    let newest = read_superblock(&Disk::new(image.clone()).device(), false).expect("a checkpoint");
    let mut records = Vec::new();
    for segment in newest.superblock.runway.iter() {
        let bytes = image.bytes(segment.place(0).0, SEGMENT_BLOCKS);
        for index in 0..SEGMENT_BLOCKS {
            let (rest, epoch) = (&bytes[index as usize * BLOCK_SIZE..], newest.superblock.epoch);
            let found = RecordHeader::decode(rest, epoch, segment.place(index));
            records.extend(found.map(|(header, _)| header));
        }
    }
    records
}

/// Truncates with so little memory that only the first step is taken.
pub fn truncate_halfway(open: &OpenFileset, vnode: VnodeId, shorter: &Attributes) -> Result<()> {
    // Each amount is tried again, since a failed call keeps some memory and the next needs less.
    for granted in (0..).map(|tries| tries / 32) {
        fail_allocations(granted..u64::MAX);
        let result = open.set_attributes(vnode, shorter);
        fail_allocations(0..0);
        if result != Err(Error::NoMemory) {
            return result;
        }
    }
    unreachable!("a call makes only so many allocations")
}

/// All that a whole scrub finds.
pub fn scrub(aggregate: &Shared<Aggregate>) -> Result<Vec<Finding>> {
    let (mut scrub, mut findings) = (Scrub::default(), Vec::new());
    loop {
        match scrub.step(aggregate)? {
            Some(Finding::Finished) => return Ok(findings),
            finding => findings.extend(finding),
        }
    }
}

/// Requires that fsck finds no fault on `disk`.
pub fn assert_fsck_clean(disk: &Arc<Disk>) {
    let device: Arc<dyn BlockDevice> = disk.clone();
    let report = sagafs_fsck::check(&device, &Default::default()).expect("fsck");
    assert!(report.is_clean(), "fsck finds {:?}", report.findings);
}
