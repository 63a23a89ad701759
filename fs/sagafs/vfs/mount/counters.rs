// SPDX-License-Identifier: GPL-2.0

//! What sysfs shows of an aggregate, and of each of its filesets that is mounted.

use crate::core::gauge::Gauge;
use crate::core::sys::{PerCpu, Shared};
use crate::core::Aggregate;
use crate::linux::sysfs::{Counter, Counters};
use crate::vfs::BLOCK;
use kernel::prelude::*;
use kernel::rbtree::RBTree;
use kernel::str::CString;
use kernel::sync::{new_mutex, Arc, Mutex};

const AGGREGATE: &[Counter<Shared<Aggregate>>] = &[
    (c"capacity_bytes", |it| it.space.capacity().total_blocks * BLOCK),
    (c"free_bytes", |it| it.space.capacity().free_blocks * BLOCK),
    (c"cached_nodes", |it| it.space.cached_nodes()),
    (c"user_bytes", |it| it.volume.statistics().user_bytes),
    (c"written_bytes", |it| it.volume.statistics().written_blocks.saturating_mul(BLOCK)),
    (c"moved_bytes", |it| it.volume.statistics().moved_blocks.saturating_mul(BLOCK)),
    (c"cleaned_segments", |it| it.volume.statistics().cleaned_segments),
    (c"commits", |it| it.volume.statistics().commits),
    (c"read_errors", |it| it.volume.statistics().read_errors),
    (c"write_errors", |it| it.volume.statistics().write_errors),
    (c"checksum_errors", |it| it.volume.statistics().checksum_errors),
    (c"lost_writes", |it| it.volume.statistics().lost_writes),
    (c"dropped_changes", |it| it.volume.statistics().dropped_changes),
];

const FILESET: &[Counter<Arc<IoCounts>>] = &[
    (c"reads", |all| all.iter().map(|it| it.reads.calls.get()).sum()),
    (c"read_bytes", |all| all.iter().map(|it| it.reads.bytes.get()).sum()),
    (c"writes", |all| all.iter().map(|it| it.writes.calls.get()).sum()),
    (c"written_bytes", |all| all.iter().map(|it| it.writes.bytes.get()).sum()),
    (c"changes", |all| all.iter().map(|it| it.changes.get()).sum()),
];

/// What callers have asked of one fileset.
pub(crate) type IoCounts = PerCpu<Calls>;

#[derive(Default)]
pub(crate) struct Calls {
    pub(crate) reads: Tally,
    pub(crate) writes: Tally,
    pub(crate) changes: Gauge,
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) calls: Gauge,
    pub(crate) bytes: Gauge,
}

struct Shown {
    io_counts: Arc<IoCounts>,
    superblocks: usize,
    _folder: Counters<Arc<IoCounts>>,
}

/// The folder of an aggregate, and those within it.
pub(crate) struct Folders {
    /// By public id, which several superblocks can have.
    filesets: Pin<KBox<Mutex<RBTree<u64, Shown>>>>,
    top: Counters<Shared<Aggregate>>,
}

impl Folders {
    pub(super) fn new(aggregate: &Shared<Aggregate>) -> Result<Self> {
        let filesets = KBox::pin_init(new_mutex!(RBTree::new()), GFP_KERNEL)?;
        let top = Counters::publish(aggregate.volume.device(), aggregate, AGGREGATE)?;
        Ok(Self { filesets, top })
    }

    /// The counts of a fileset, which are shown until each call is undone by [`Self::hide`].
    #[inline(never)]
    pub(super) fn show(&self, id: u64) -> Result<Arc<IoCounts>> {
        let mut filesets = self.filesets.lock();
        if let Some(shown) = filesets.get_mut(&id) {
            shown.superblocks += 1;
            return Ok(shown.io_counts.clone());
        }
        let io_counts = Arc::new(PerCpu::new(|| Ok(Calls::default()))?, GFP_KERNEL)?;
        let name = CString::try_from_fmt(fmt!("{:016x}", id))?;
        let _folder = Counters::publish_in(&self.top, &name, &io_counts, FILESET)?;
        let shown = Shown { io_counts: io_counts.clone(), superblocks: 1, _folder };
        filesets.try_create_and_insert(id, shown, GFP_KERNEL)?;
        Ok(io_counts)
    }

    pub(super) fn hide(&self, id: u64) {
        let mut filesets = self.filesets.lock();
        match filesets.get_mut(&id) {
            Some(Shown { superblocks: count @ 2.., .. }) => *count -= 1,
            _ => drop(filesets.remove(&id)),
        }
    }
}
