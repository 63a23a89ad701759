// SPDX-License-Identifier: GPL-2.0

//! The kernels that the module can be built for, and that a guest can boot.

use anyhow::Result;
use clap::ValueEnum;

use super::{debug, kernel, Toolchain};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kernel {
    /// Debian's newest
    Stock,
    /// Debian's, of the series before that
    Previous,
    /// With lockdep, KASAN and other checks
    Debug,
}

/// A kernel that has been set up. The paths are as a sandbox sees them.
pub struct Bootable {
    pub kind: Kernel,
    pub release: String,
    /// What modules are built against.
    pub tree: String,
    pub image: String,
}

impl Toolchain {
    /// Sets up that kernel, if it has not been.
    pub fn bootable(&self, kind: Kernel) -> Result<Bootable> {
        let debians = |release, tree: &str, image| Bootable {
            kind,
            release,
            tree: tree.into(),
            image: format!("/cache/{image}"),
        };
        Ok(match kind {
            Kernel::Stock => {
                debians(self.kernel.clone(), kernel::NEWEST_TREE, kernel::NEWEST_IMAGE)
            }
            Kernel::Previous => debians(
                kernel::ensure_previous(self)?,
                kernel::PREVIOUS_TREE,
                kernel::PREVIOUS_IMAGE,
            ),
            Kernel::Debug => debug::ensure(self)?,
        })
    }
}
