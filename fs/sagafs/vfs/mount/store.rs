// SPDX-License-Identifier: GPL-2.0

//! An open aggregate with what Linux runs for it. All the mounts of its filesets share one.

use super::counters::Folders;
use super::stores::TableEntry;
use super::writers::Writers;
use crate::core::sys::{self, Device, Severity, Shared};
use crate::core::{Aggregate, Alarm};
use crate::linux::block::Queue;
use crate::linux::compat::{EFSCORRUPTED, ESHUTDOWN};
use crate::linux::mm::Shrinker;
use crate::linux::mount::{Automounts, SuperList};
use crate::linux::task::{Job, Thread};
use crate::vfs::file::lanes::Lanes;
use crate::vfs::file::neighbours::Neighbours;
use crate::vfs::inode::access::AclCache;
use crate::vfs::ioctl::handles::Handles;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};

/// The fields are dropped in order: all that works on the aggregate ends before it is closed.
pub(crate) struct Store {
    /// Retries failed writes at new places.
    pub(crate) retries: Queue,
    /// Verifies what was read, apart from `writes`, whose work can wait for the core's locks.
    pub(crate) reads: Queue,
    /// Places the writes that have waited in a lane. That can wait for the work of `writes`.
    pub(crate) placing: Queue,
    /// Tells the core what was written.
    pub(crate) writes: Queue,
    /// Hands what was read directly to its caller.
    pub(crate) direct_ends: Queue,
    pub(crate) lanes: Pin<KBox<Lanes>>,
    pub(crate) neighbours: Pin<KBox<Neighbours>>,
    /// The superblocks, by the ids of their filesets.
    pub(crate) mounts: Arc<SuperList>,
    pub(crate) automounts: Pin<KBox<Automounts>>,
    pub(crate) writers: Pin<KBox<Mutex<Writers>>>,
    /// While this lock is held, no name of a fileset changes its meaning.
    pub(crate) names: Arc<Mutex<()>>,
    pub(crate) handles: Pin<KBox<Handles>>,
    _committer: Thread<Committer>,
    _cleaner: Thread<Cleaner>,
    _shrinker: Shrinker,
    pub(super) folders: Folders,
    pub(crate) acls: AclCache,
    /// A gid, or `u32::MAX`.
    administrators: AtomicU32,
    discard: AtomicFlag,
    is_shut_down: AtomicBool,
    open: OpenAggregate,
    pub(super) entry: TableEntry,
}

/// Tries the last checkpoint again when it is dropped, if the last read-write mount failed to.
struct OpenAggregate(Shared<Aggregate>);

impl Drop for OpenAggregate {
    fn drop(&mut self) {
        if let Err(cause) = self.0.stop_writing() {
            let device = self.0.volume.device();
            sys::log(device, Severity::Error, format_args!("the last checkpoint failed: {cause}"));
        }
    }
}

impl Store {
    #[inline(never)]
    pub(crate) fn new(entry: TableEntry, aggregate: Shared<Aggregate>) -> Result<Arc<Self>> {
        let device = aggregate.volume.device();
        let mounts = SuperList::new()?;
        let committer = Committer { aggregate: aggregate.clone(), mounts: mounts.clone() };
        let store = Self {
            mounts,
            automounts: KBox::pin_init(Automounts::new(), GFP_KERNEL)?,
            writers: KBox::pin_init(new_mutex!(Writers::default()), GFP_KERNEL)?,
            names: Arc::pin_init(new_mutex!(()), GFP_KERNEL)?,
            handles: KBox::pin_init(Handles::new(), GFP_KERNEL)?,
            reads: Queue::unbound(c"read", device)?,
            placing: Queue::unbound(c"place", device)?,
            writes: Queue::per_cpu(c"write", device)?,
            retries: Queue::serial(c"retry", device)?,
            direct_ends: Queue::unbound(c"direct", device)?,
            lanes: KBox::pin_init(Lanes::new(), GFP_KERNEL)?,
            neighbours: KBox::pin_init(Neighbours::new(), GFP_KERNEL)?,
            _committer: Thread::spawn(c"sagafs/", device, committer)?,
            _cleaner: Thread::spawn(c"sagafs-cleaner/", device, Cleaner(aggregate.clone()))?,
            _shrinker: Shrinker::register(device, aggregate.clone())?,
            folders: Folders::new(&aggregate)?,
            acls: AclCache::new()?,
            administrators: AtomicU32::new(u32::MAX),
            discard: AtomicFlag::new(false),
            is_shut_down: AtomicBool::new(false),
            open: OpenAggregate(aggregate),
            entry,
        };
        Ok(Arc::new(store, GFP_KERNEL)?)
    }

    /// Waits for the work that has begun on the queues, none of which has I/O left to start.
    pub(crate) fn flush_queues(&self) {
        let queues = [&self.reads, &self.placing, &self.writes, &self.retries, &self.direct_ends];
        queues.into_iter().for_each(Queue::flush);
    }

    pub(crate) fn aggregate(&self) -> &Shared<Aggregate> {
        &self.open.0
    }

    pub(crate) fn device(&self) -> &Device {
        self.aggregate().volume.device()
    }

    /// The group whose members have control of every file.
    pub(crate) fn administrators(&self) -> Option<u32> {
        Some(self.administrators.load(Ordering::Relaxed)).filter(|&gid| gid != u32::MAX)
    }

    pub(crate) fn set_administrators(&self, gid: Option<u32>) {
        self.administrators.store(gid.unwrap_or(u32::MAX), Ordering::Relaxed);
    }

    /// Stops all the aggregate's filesets, until the last is unmounted.
    pub(crate) fn shut_down(&self) {
        self.is_shut_down.store(true, Ordering::Relaxed);
        self.aggregate().volume.shut_down();
    }

    pub(crate) fn check_running(&self) -> Result {
        (!self.is_shut_down.load(Ordering::Relaxed)).then_some(()).ok_or(EIO)
    }

    pub(crate) fn discards(&self) -> bool {
        self.discard.load(Relaxed)
    }

    pub(crate) fn set_discard(&self, on: bool) {
        self.discard.store(on, Relaxed);
        self.aggregate().space.set_discard(on);
    }
}

/// The work of the thread that commits and checkpoints.
struct Committer {
    aggregate: Shared<Aggregate>,
    mounts: Arc<SuperList>,
}

impl Committer {
    /// The filesets share the disk, so whoever watches any of them is told.
    fn report_alarms(&self) {
        for alarm in self.aggregate.volume.take_alarms() {
            let error = match alarm {
                Alarm::DeviceError => EIO,
                Alarm::DeviceFull => ENOSPC,
                Alarm::Damage => EFSCORRUPTED,
                Alarm::Halt => ESHUTDOWN,
            };
            self.mounts.visit(None, |sb| sb.report_error(error));
        }
    }
}

impl Job for Committer {
    fn wait(&self) {
        self.aggregate.checkpoints.wait_for_work();
    }

    fn run(&self) {
        self.report_alarms();
        self.aggregate.run_committer();
    }

    fn wake(&self) {
        self.aggregate.checkpoints.wake();
    }
}

/// The work of the thread that cleans.
struct Cleaner(Shared<Aggregate>);

impl Job for Cleaner {
    fn wait(&self) {
        self.0.space.cleaner_work.wait(u64::MAX);
    }

    fn run(&self) {
        self.0.run_cleaner();
    }

    fn wake(&self) {
        self.0.space.cleaner_work.notify();
    }
}

/// How many tree nodes reclaim could free.
pub(crate) fn count_cached(aggregate: &Aggregate) -> u64 {
    aggregate.space.cached_nodes()
}

/// Tries to free `count` tree nodes, and says how many were freed. It never runs under `GFP_NOFS`.
pub(crate) fn shrink(aggregate: &Aggregate, count: u64) -> u64 {
    aggregate.space.shrink(count)
}
