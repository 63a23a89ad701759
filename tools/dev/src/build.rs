// SPDX-License-Identifier: GPL-2.0

//! Building the module and the tools, into the checkout's `build/` folder.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{ensure, Context, Result};

use crate::process::{Checked, Lock};
use crate::sandbox::Sandbox;
use crate::setup::{Bootable, Kernel, Toolchain};

/// The other names of the `sagafs` program.
const TOOL_ALIASES: [&str; 2] = ["mkfs.sagafs", "fsck.sagafs"];

pub struct Checkout {
    top: PathBuf,
}

impl Checkout {
    pub fn current() -> Result<Self> {
        let top = env::current_dir()?;
        ensure!(top.join("Kbuild").is_file(), "{top:?} is not the top of a sagafs checkout");
        Ok(Self { top })
    }

    pub fn top(&self) -> &Path {
        &self.top
    }

    /// A folder of build output.
    pub fn output(&self, name: &str) -> PathBuf {
        self.top.join("build").join(name)
    }

    /// Builds the module, and returns the path of a copy without debugging information, which an
    /// emulated guest loads much sooner.
    pub fn build_module(&self, toolchain: &Toolchain, kernel: &Bootable) -> Result<PathBuf> {
        let output = self.output(match kernel.kind {
            Kernel::Stock => "module",
            Kernel::Previous => "previous-module",
            Kernel::Debug => "debug-module",
        });
        let _lock = Lock::wait(&output)?;
        let built = self.kbuild(toolchain, kernel, &output).run();
        built.with_context(|| format!("the module did not build for Linux {}", kernel.release))?;
        let mut strip =
            Sandbox::reader(&toolchain.cache).writable(&output, "/out").command("strip");
        strip.args(["--strip-debug", "/out/sagafs.ko", "-o", "/out/stripped.new"]).run()?;
        let stripped = output.join("stripped.ko");
        fs::rename(output.join("stripped.new"), &stripped)?;
        Ok(stripped)
    }

    /// Runs clippy in a folder of its own, so that linting and building do not undo each other.
    pub fn lint_module(&self, toolchain: &Toolchain) -> Result<()> {
        let output = self.output("lint");
        let _lock = Lock::wait(&output)?;
        let mut make = self.kbuild(toolchain, &toolchain.bootable(Kernel::Stock)?, &output);
        make.args(["CLIPPY=1", "W=e", "fs/sagafs/sagafs.o", "fs/sagafs/linux/shims.o"]);
        make.run().context("the module has warnings")
    }

    fn kbuild(&self, toolchain: &Toolchain, kernel: &Bootable, output: &Path) -> Command {
        let sandbox = Sandbox::reader(&toolchain.cache);
        let mut make =
            sandbox.read_only(&self.top, "/src").writable(output, "/out").command("make");
        make.args(["--silent", "-j2", "-C", &kernel.tree, "M=/src", "MO=/out"]);
        make.args((kernel.kind == Kernel::Debug).then_some("LLVM=1"));
        // BTF needs a vmlinux, which this tree lacks, and Kbuild would say so every time.
        make.arg("CONFIG_DEBUG_INFO_BTF_MODULES=");
        make.arg(format!("KERNELRELEASE={}", kernel.release)).stdout(std::io::stderr());
        make
    }

    /// Builds the tools into `build/bin`, and returns that folder.
    pub fn build_tools(&self) -> Result<PathBuf> {
        let bin = self.output("bin");
        let _lock = Lock::wait(&bin)?;
        fs::copy(self.build_program("sagafs")?, bin.join("sagafs.new"))?;
        fs::rename(bin.join("sagafs.new"), bin.join("sagafs"))?;
        for alias in TOOL_ALIASES.map(|name| bin.join(name)) {
            if !alias.is_symlink() {
                std::os::unix::fs::symlink("sagafs", alias)?;
            }
        }
        Ok(bin)
    }

    /// Builds the workspace's program `name`, optimised, and returns its path.
    pub fn build_program(&self, name: &str) -> Result<PathBuf> {
        let this_program = env::current_exe()?;
        let target =
            this_program.ancestors().nth(2).context("cannot find cargo's target folder")?;
        let program = target.join("release").join(name);
        let mut build = cargo();
        build.args(["build", "--release", "--package", name, "--target-dir"]).arg(target);
        // A first build is long enough to deserve cargo's progress lines.
        build.args(program.exists().then_some("--quiet"));
        build.run().with_context(|| format!("{name} did not build"))?;
        Ok(program)
    }
}

/// The cargo that started this program.
pub fn cargo() -> Command {
    Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
}
