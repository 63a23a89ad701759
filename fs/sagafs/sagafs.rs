// SPDX-License-Identifier: GPL-2.0

//! sagafs: many filesets in one log-structured aggregate.
//!
//! `vfs` translates Linux's entry points into calls of `core`, which is the filesystem. `linux`
//! wraps the kernel's C interfaces for both.

// The core is also a Cargo crate, and follows the usual convention for visibility.
#[allow(unreachable_pub)]
pub mod core;
mod linux;
mod vfs;

use kernel::prelude::*;

module! {
    type: Module,
    name: "sagafs",
    description: "Log-structured filesystem with filesets",
    license: "GPL",
    alias: ["fs-sagafs"],
}

struct Module {
    _registration: linux::mount::Registration,
}

impl kernel::Module for Module {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self { _registration: linux::mount::Registration::new(module)? })
    }
}
