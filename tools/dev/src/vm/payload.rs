// SPDX-License-Identifier: GPL-2.0

//! What every guest gets from the checkout: the module and the tools.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::build::Checkout;
use crate::process::Checked;
use crate::setup::{Kernel, Toolchain};

pub struct Payload {
    pub module: PathBuf,
    /// A folder of programs.
    pub tools: PathBuf,
}

impl Payload {
    pub fn build(checkout: &Checkout, toolchain: &Toolchain, kernel: Kernel) -> Result<Self> {
        let module = checkout.build_module(toolchain, &toolchain.bootable(kernel)?)?;
        Ok(Self { module, tools: checkout.build_tools()? })
    }

    /// Returns the copy, which later builds leave alone.
    pub fn copy_to(&self, folder: &Path) -> Result<Self> {
        let copy = Self { module: folder.join("sagafs.ko"), tools: folder.join("bin") };
        fs::copy(&self.module, &copy.module)?;
        Command::new("cp").arg("-dR").arg(&self.tools).arg(&copy.tools).run()?;
        Ok(copy)
    }
}
