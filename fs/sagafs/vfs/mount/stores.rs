// SPDX-License-Identifier: GPL-2.0

//! The open aggregates, by device. A device has at most one, from its first mount to its last.
//!
//! The table is never locked during I/O. A device is marked while its aggregate is being opened or
//! closed, and only mounts of that device wait.

use super::store::Store;
use kernel::prelude::*;
use kernel::rbtree::RBTree;
use kernel::sync::{new_condvar, new_mutex, Arc, CondVar, Mutex};

/// The state of the module.
#[pin_data]
pub(crate) struct Stores {
    #[pin]
    devices: Mutex<RBTree<u32, Entry>>,
    /// An opening or a closing has ended.
    #[pin]
    settled: CondVar,
}

struct Entry {
    /// None while the aggregate is being opened or closed.
    store: Option<Arc<Store>>,
    users: u64,
}

/// A device's entry in the table. The store owns the entry, and drops it last of all.
pub(crate) struct TableEntry {
    stores: Arc<Stores>,
    device: u32,
}

impl Drop for TableEntry {
    fn drop(&mut self) {
        self.stores.devices.lock().remove(&self.device);
        self.stores.settled.notify_all();
    }
}

/// Keeps a store open to new mounts.
pub(crate) struct StoreRef(Arc<Store>);

crate::core::deref!(StoreRef, 0 => Arc<Store>);

impl StoreRef {
    /// `StoreRef` is not `Clone`, so that I/O, which clones the store, does not take the table's
    /// lock. All devices share that lock, and its holder may wait for I/O in reclaim.
    pub(crate) fn for_new_mount(&self) -> Self {
        let TableEntry { stores, device } = &self.0.entry;
        if let Some(entry) = stores.devices.lock().get_mut(device) {
            entry.users += 1;
        }
        Self(self.0.clone())
    }
}

impl Drop for StoreRef {
    fn drop(&mut self) {
        let TableEntry { stores, device } = &self.0.entry;
        let is_last = stores.devices.lock().get_mut(device).is_some_and(|entry| {
            entry.users -= 1;
            // This `StoreRef`'s own reference keeps the store from being closed under the lock.
            entry.store.take_if(|_| entry.users == 0).is_some()
        });
        // A completion can hold the store after it has let go of its last folio. It must not be the
        // one to drop it, which would wait for the completion itself.
        if is_last {
            self.0.flush_queues();
        }
    }
}

impl Stores {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { devices <- new_mutex!(RBTree::new()), settled <- new_condvar!() })
    }

    /// The store of `device`, which `open` makes if there is none.
    pub(crate) fn get_or_open(
        stores: &Arc<Self>,
        device: u32,
        open: impl FnOnce(TableEntry) -> Result<Arc<Store>>,
    ) -> Result<StoreRef> {
        let mut devices = stores.devices.lock();
        while let Some(entry) = devices.get_mut(&device) {
            if let Some(store) = &entry.store {
                entry.users += 1;
                return Ok(StoreRef(store.clone()));
            }
            stores.settled.wait(&mut devices);
        }
        devices.try_create_and_insert(device, Entry { store: None, users: 1 }, GFP_KERNEL)?;
        drop(devices);

        let store = open(TableEntry { stores: stores.clone(), device })?;
        if let Some(entry) = stores.devices.lock().get_mut(&device) {
            entry.store = Some(store.clone());
        }
        stores.settled.notify_all();
        Ok(StoreRef(store))
    }
}
