// SPDX-License-Identifier: GPL-2.0

//! The data of regular files.

mod block_set;
pub(crate) mod lanes;
pub(crate) mod layout;
pub(crate) mod neighbours;
pub(crate) mod ranges;
pub(crate) mod read;
pub(crate) mod space;
pub(crate) mod writeback;
