// SPDX-License-Identifier: GPL-2.0

//! From a bare machine to a cache that can build and boot the module.
//!
//! Each step's recipe includes those of the steps that it builds on, so a change to a package list
//! or a script redoes just what depends on it.

mod bootable;
mod debug;
pub mod host;
pub mod kernel;
pub mod root;

use std::process::Command;

use anyhow::Result;

use crate::cache::Cache;
use crate::process::Checked;
use crate::sandbox::Sandbox;
pub use bootable::{Bootable, Kernel};

/// Debian's own virtme-ng boots several times more slowly, and cannot take its root from an image.
const VIRTME_NG: &str = "virtme-ng==1.42";

/// A cache that has been set up.
pub struct Toolchain {
    pub cache: Cache,
    /// The newest kernel's release, as `uname -r` prints it.
    pub kernel: String,
}

/// Does whatever part of the set-up has not been done yet.
pub fn ensure() -> Result<Toolchain> {
    host::require_platform()?;
    host::require(&[host::BUBBLEWRAP])?;
    let cache = Cache::locate()?;
    let root_recipe = root::ensure(&cache)?;
    let kernel = kernel::ensure_newest(&cache)?;

    let title = "Set-up 5 of 6: installing virtme-ng";
    cache.step("virtme-ng", title, VIRTME_NG, || install_virtme_ng(&cache))?;

    let script = include_str!("image.sh");
    let recipe = format!("{root_recipe}\n{kernel}\n{}{script}", kernel::UNPACK);
    cache.step("guest-image", "Set-up 6 of 6: making the guest's disk image", &recipe, || {
        run_script(&cache, kernel::UNPACK, &[&kernel, kernel::NEWEST_IMAGE])?;
        run_script(&cache, script, &[])
    })?;
    Ok(Toolchain { cache, kernel })
}

/// pip runs on the host, where the user's index and certificates are configured. The part of
/// virtme-ng that boots a kernel needs none of its dependencies.
fn install_virtme_ng(cache: &Cache) -> Result<()> {
    host::require(&[host::PIP])?;
    let mut pip = Command::new("pip3");
    pip.args(["install", "--quiet", "--upgrade", "--no-deps", "--no-compile", VIRTME_NG]);
    pip.arg("--target").arg(cache.folder().join("virtme-ng"));
    pip.env("PIP_ROOT_USER_ACTION", "ignore").env("PIP_DISABLE_PIP_VERSION_CHECK", "1").run()
}

/// Runs one of the set-up's scripts inside the root, as the superuser.
fn run_script(cache: &Cache, script: &str, args: &[&str]) -> Result<()> {
    let mut bash = Sandbox::writer(cache)?.command("bash");
    bash.args(["-c", script, "set-up"]).args(args).stdout(std::io::stderr()).run()
}
