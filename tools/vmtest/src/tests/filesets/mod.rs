// SPDX-License-Identifier: GPL-2.0

//! What Documentation/filesets.rst promises, through the `sagafs` program and mount(8).

pub mod busy;
pub mod calls;
pub mod clones;
pub mod commands;
pub mod dumps;
pub mod groups;
pub mod handles;
pub mod holders;
pub mod ioctls;
pub mod mounts;
pub mod moves;
pub mod points;
pub mod quotas;
pub mod sharing;
pub mod suspending;
pub mod tenants;

use std::fs;
use std::path::PathBuf;

use rustix::mount::{self, MountFlags, UnmountFlags};

use crate::harness::*;
