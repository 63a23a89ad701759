// SPDX-License-Identifier: GPL-2.0

//! The block layer. `host` has the I/O that its caller waits for.

mod bio;
mod cgroup;

pub(crate) use bio::{plugged, Completion, Memory, Queue, MAX_PIECES};
pub(crate) use cgroup::IoCgroup;
