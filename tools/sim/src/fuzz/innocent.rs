//! What must hold when the disk is sound, and only a caller's input is wrong.

use crate::disk::{Disk, Image};
use crate::host;
use sagafs_core::sys::hosted::simulate;
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Error, OpenOptions, Result};
use std::sync::Arc;

/// Opens a copy of `image` for writing.
pub fn open(image: &Image) -> (Arc<Disk>, Shared<Aggregate>) {
    simulate(2);
    let disk = Disk::new(image.clone());
    let options = OpenOptions { memory_bytes: Some(16 << 20), ..Default::default() };
    let aggregate = Aggregate::open(disk.device(), &options).expect("the sample opens");
    aggregate.start_writing().expect("the sample can be written");
    host::take_complaints();
    (disk, aggregate)
}

/// Requires that an error does not blame the disk.
#[track_caller]
pub fn accepted<T>(result: Result<T>) -> Option<T> {
    if let Err(error) = result {
        assert!(!error.is_damage() && error != Error::Halted, "bad input gives {error:?}");
    }
    result.ok()
}

/// Requires that the aggregate is sound as it is, and once what was deleted is freed.
pub fn assert_unharmed(disk: &Arc<Disk>, aggregate: &Shared<Aggregate>) {
    aggregate.checkpoints.checkpoint().expect("it still writes");
    host::assert_fsck_clean(&Disk::new(disk.durable()));
    aggregate.registry.finish_deletions().expect("deletions end");
    let listed = aggregate.registry.filesets(|record| {
        assert!(!record.damaged, "{:?} is marked as damaged", record.name);
        Ok(())
    });
    listed.and_then(|()| aggregate.stop_writing()).expect("it still writes");
    host::assert_fsck_clean(&Disk::new(disk.durable()));
    assert_eq!(host::take_complaints(), [""; 0]);
}
