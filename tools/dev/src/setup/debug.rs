// SPDX-License-Identifier: GPL-2.0

//! The debug kernel: Debian's source, built with lockdep, KASAN and the checks of `debug.config`.
//!
//! It has no modules of its own, so it boots the same guest image as the stock kernel. It is built
//! only when a run asks for it.

use std::fs;

use anyhow::Result;

use super::{kernel, root, Bootable, Kernel, Toolchain};
use crate::process::Checked;
use crate::sandbox::Sandbox;

const PACKAGES: &str = "clang lld llvm";
/// In the cache.
const FOLDER: &str = "debug-kernel";

pub fn ensure(toolchain: &Toolchain) -> Result<Bootable> {
    let cache = &toolchain.cache;
    let title = "Debug kernel 1 of 2: installing LLVM";
    cache.step("llvm", title, PACKAGES, || root::install(cache, root::SUITE, PACKAGES))?;

    let (tree, release) = (format!("/cache/{FOLDER}"), format!("{}-debug", toolchain.kernel));
    let (script, options) = (include_str!("debug.sh"), include_str!("debug.config"));
    let title = "Debug kernel 2 of 2: compiling it (about half an hour of processor time)";
    cache.step(FOLDER, title, &format!("{release}\n{script}{options}"), || {
        let output = cache.folder().join(FOLDER);
        fs::create_dir_all(&output)?;
        let source = format!("/usr/src/linux-source-{}", kernel::series(&toolchain.kernel)?);
        let mut bash = Sandbox::reader(cache).writable(output, &tree).command("bash");
        bash.args(["-c", script, "set-up", &source, &tree, &release, options]);
        bash.stdout(std::io::stderr()).run()
    })?;
    Ok(Bootable { kind: Kernel::Debug, release, image: format!("{tree}/vmlinux"), tree })
}
