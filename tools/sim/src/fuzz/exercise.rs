//! Using an aggregate that may be corrupt, and going on past every error.

use super::sample::add_group;
use crate::disk::Disk;
use crate::host;
use sagafs_core::format::{Entry, Role, VnodeId, BATCH_MIN, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::hosted::{simulate, BlockDevice};
use sagafs_core::sys::{now, Shared};
use sagafs_core::{Aggregate, Attributes, Finding, OpenFileset, OpenOptions, RenameMode};
use sagafs_core::{Cursor, Export, Operation, Parts, Result, Scrub, Snapshot, Trim};
use sagafs_testkit::RegistryExt;
use std::collections::BTreeSet;
use std::sync::Arc;

/// A scrub, a trim or a deletion in the sample that takes more steps than this will never end.
const STEPS_MAX: usize = 2000;

/// How far an input got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reached {
    /// The image, or the frames of the dump, were refused.
    Refused,
    /// The aggregate was opened, and then some call failed.
    Errors,
    /// No call failed.
    Sound,
}

/// A directory, a name in it, and the entry.
type Named = (VnodeId, Vec<u8>, Entry);

struct User {
    failed: bool,
}

pub fn exercise(disk: &Arc<Disk>) -> Reached {
    simulate(2);
    let device: Arc<dyn BlockDevice> = disk.clone();
    let _ = sagafs_fsck::check(&device, &Default::default());
    let options = OpenOptions { discard: true, memory_bytes: Some(16 << 20), ..Default::default() };
    let Ok(aggregate) = Aggregate::open(disk.device(), &options) else { return Reached::Refused };
    let mut user = User { failed: false };
    user.use_aggregate(&aggregate);
    user.note(Aggregate::open(disk.device(), &options));
    host::take_complaints();
    if user.failed {
        Reached::Errors
    } else {
        Reached::Sound
    }
}

impl User {
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        self.failed |= result.is_err();
        result.ok()
    }

    fn use_aggregate(&mut self, aggregate: &Shared<Aggregate>) {
        self.note(aggregate.space.report());
        self.note(aggregate.start_writing());
        let mut names = Vec::new();
        self.note(aggregate.registry.filesets(|record| {
            names.push(record.name);
            Ok(())
        }));
        for name in names {
            let Some(open) = self.note(OpenFileset::open(aggregate, &name)) else { continue };
            self.note(open.reclaim_orphans());
            let entries = self.walk(&open);
            if open.record().role == Role::ReadWrite {
                let before = self.note(Snapshot::take(&open));
                self.note(add_group(&open, 50));
                self.change(&open, &entries);
                if let Some(snapshot) = &self.note(Snapshot::take(&open)) {
                    let (base, end) = (before.as_ref(), VnodeId(u64::MAX));
                    let export = Export { snapshot, base, parts: Parts(0x2f), end };
                    self.note(
                        export.next_batch(&mut Cursor::at(VnodeId::ROOT), &mut vec![0; BATCH_MIN]),
                    );
                }
            }
        }
        self.note(aggregate.checkpoints.commit());
        self.note(aggregate.registry.create_fileset(b"new", host::OWNER));
        for name in [&b"kept"[..], b"other"] {
            self.note(aggregate.registry.administer(&[Operation::Delete { name }], &mut None));
            let reaped = |_| self.note(aggregate.registry.reap_some()) != Some(true);
            assert!((0..STEPS_MAX).any(reaped), "a deletion does not end");
        }
        self.note(aggregate.checkpoints.clean(8));

        let (mut scrub, mut trim) = (Scrub::default(), Trim::new(0..u64::MAX));
        let scrubbed = |_| matches!(scrub.step(aggregate), Ok(Some(Finding::Finished)) | Err(_));
        assert!((0..STEPS_MAX).any(scrubbed), "a scrub does not end");
        let steps = std::cell::Cell::new(0);
        self.note(aggregate.checkpoints.trim(&mut trim, |step| {
            assert!(steps.replace(steps.get() + 1) < STEPS_MAX, "a trim does not end");
            step()
        }));
        self.note(aggregate.checkpoints.grow());
        self.note(aggregate.stop_writing());
    }

    /// Reads all that has a name. Returns the entries, each after its directory's.
    fn walk(&mut self, open: &OpenFileset) -> Vec<Named> {
        let (mut unread, mut seen) = (vec![VnodeId::ROOT], BTreeSet::new());
        let mut entries = Vec::new();
        while let Some(vnode) = unread.pop() {
            let Some(status) = self.note(open.status(vnode)).filter(|_| seen.insert(vnode)) else {
                continue;
            };
            self.note(open.read_dir(vnode, 0, |name, entry| {
                unread.push(entry.vnode);
                entries.push((vnode, name.to_vec(), entry));
                true
            }));
            let mut names = Vec::new();
            self.note(open.list_xattrs(vnode, |name| {
                names.push(name.to_vec());
                true
            }));
            for name in names {
                self.note(open.xattr(vnode, &name));
            }
            let _ = open.read_link(vnode);
            if status.stored_bytes > 0 {
                self.note(open.read(vnode, 0, &mut [0; 8 * BLOCK_SIZE]));
                self.note(open.read(vnode, status.size.saturating_sub(9), &mut [0; 9]));
                self.note(open.path_of(vnode));
                for block in [0, 2, 7] {
                    self.note(open.region_from(vnode, block));
                    self.note(open.data_from(vnode, block));
                }
            }
        }
        entries
    }

    /// Writes to, moves and removes each entry, from the bottom up.
    fn change(&mut self, open: &OpenFileset, entries: &[Named]) {
        for (index, (dir, name, entry)) in entries.iter().enumerate().rev() {
            let Some(status) = self.note(open.status(entry.vnode)) else { continue };
            if status.stored_bytes > 0 {
                self.note(open.reflink_some((entry.vnode, 0), 0, (open, entry.vnode), 4..6));
                self.note(open.punch(entry.vnode, 5..8));
                self.note(open.preallocate(entry.vnode, 6..10));
                self.note(open.write(entry.vnode, 2 * BLOCK_BYTES, &[4; BLOCK_SIZE]));
                let shorter = Attributes { size: Some(status.size / 2), ..Attributes::default() };
                self.note(open.set_attributes(entry.vnode, &shorter));
            }
            // Some are kept, for the cleaner and the scrub.
            if index % 5 == 0 && !status.is_directory() {
                continue;
            }
            let moved = format!("moved{index}").into_bytes();
            self.note(open.rename(*dir, name, VnodeId::ROOT, &moved, RenameMode::Replace, now()));
            match status.is_directory() {
                true => _ = open.rmdir(VnodeId::ROOT, &moved, now()),
                false => _ = self.note(open.unlink(VnodeId::ROOT, &moved, now())),
            }
            if open.status(entry.vnode).is_ok_and(|status| status.links == 0) {
                self.note(open.reclaim(entry.vnode));
            }
        }
    }
}
