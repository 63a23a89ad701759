// SPDX-License-Identifier: GPL-2.0

//! Giving retired segments back. Only the device itself can show that one works again, so this
//! follows a repair and is no part of its plan.

use crate::Result;
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::{Aggregate, OpenOptions};
use std::sync::Arc;

/// Tries each retired segment of a sound aggregate. Returns how many there were, and how many are
/// left. With none, it writes nothing.
pub fn retry_retired(device: &Arc<dyn BlockDevice>) -> Result<[u64; 2]> {
    let aggregate = Aggregate::open(Device::new(device.clone()), &OpenOptions::default())?;
    let retired = || aggregate.space.report_while(|| false).map(|report| report.retired_segments);
    let before = retired()?;
    if before > 0 {
        aggregate.start_writing()?;
        let mut next = Some(Default::default());
        while let Some(cursor) = next {
            next = aggregate.checkpoints.retry_retired(cursor)?;
        }
        aggregate.stop_writing()?;
    }
    Ok([before, retired()?])
}
