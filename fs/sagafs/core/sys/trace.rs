// SPDX-License-Identifier: GPL-2.0

//! The decisions that a host can trace. In the module each is a tracepoint.

use crate::core::FailedIo;

/// One decision.
#[allow(missing_docs)]
#[derive(Clone, Copy)]
pub enum Trace {
    /// A commit has made its records, of so many bytes of changes.
    Commit { bytes: u64, records: u64, has_barrier: bool },
    /// A checkpoint has come to a step.
    Checkpoint { step: Step, dirty_bytes: u64 },
    /// The cleaner has emptied segments.
    Clean { segments: u64, moved_blocks: u64 },
    /// Blocks were asked of the aggregate's capacity.
    Reserve { blocks: u64, is_granted: bool },
    /// The device has failed a request.
    IoError { request: Request, failed: FailedIo },
}

/// What was asked of a device.
#[allow(missing_docs)]
#[derive(Clone, Copy)]
pub enum Request {
    Read,
    Write,
    Flush,
}

/// The steps of a checkpoint.
#[derive(Clone, Copy)]
pub enum Step {
    /// It begins.
    Start,
    /// It holds all changes.
    Hold,
    /// It lets them go on.
    Release,
    /// Its superblock is flushed.
    Durable,
}
