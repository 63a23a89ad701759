//! Why a check or a repair could not be done at all. What is wrong with an aggregate is a finding.

/// The cause of a failure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The device has no superblock.
    #[error("{0}")]
    NotAggregate(sagafs_core::Error),
    /// The aggregate was written by a newer sagafs.
    #[error("{0}")]
    Unsupported(sagafs_core::Error),
    /// The device, or the host's memory, failed.
    #[error("{0}")]
    Device(#[from] sagafs_core::Error),
    /// The damage is beyond repair, for the reason given. Nothing was written.
    #[error("the aggregate cannot be repaired: {0}")]
    Unrepairable(String),
    /// The file is not a plan, for the reason given.
    #[error("not a repair plan: {0}")]
    BadPlan(String),
    /// The device is not as it was when the plan was made.
    #[error("the device has changed since the plan was made, or is another one; make a new plan")]
    DeviceChanged,
    /// The plan was edited.
    #[error("the plan was changed at line {line}; a plan is applied whole, so make a new one")]
    PlanChanged {
        /// The first line that differs, counted from 1.
        line: usize,
    },
}
