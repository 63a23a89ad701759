// SPDX-License-Identifier: GPL-2.0

//! The formatters and linters. Each counts as one test.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Tally;
use crate::build::{cargo, Checkout};
use crate::process::{announce, Checked};
use crate::setup::{self, host};

pub fn run(checkout: &Checkout, tally: &mut Tally) {
    let mut check = |name: &str, work: &dyn Fn() -> Result<()>| {
        announce(name);
        tally.record(name, work());
    };
    check("rustfmt", &|| {
        require_component("fmt", "rustfmt")?;
        let workspace = cargo().args(["fmt", "--all", "--check"]).run();
        let fuzz = ["fmt", "--check", "--manifest-path", "tools/sim/fuzz/Cargo.toml"];
        // Cargo does not know the module.
        let module = Command::new("rustfmt").args(["--check", "fs/sagafs/sagafs.rs"]).run();
        workspace.and(cargo().args(fuzz).run()).and(module)
    });
    check("shellcheck", &|| {
        host::require(&[host::SHELLCHECK])?;
        let mut scripts = vec![PathBuf::from(".ci/run")];
        find_scripts(Path::new("tools"), &mut scripts)?;
        Command::new("shellcheck").args(scripts).run()
    });
    check("clippy on the core, the tools and the tests", &|| {
        require_component("clippy", "clippy")?;
        let options = ["--quiet", "--locked", "--workspace", "--all-targets"];
        let [mut workspace, mut fuzz] = [cargo(), cargo()];
        workspace.arg("clippy");
        fuzz.args(["clippy", "--manifest-path", "tools/sim/fuzz/Cargo.toml"]);
        // Nothing is linked, and naming a library saves building libFuzzer with a C++ compiler.
        fuzz.args(["--target-dir", "target"]).env("CUSTOM_LIBFUZZER_PATH", "none/libnone.a");
        let [workspace, fuzz] = [workspace, fuzz]
            .map(|mut clippy| clippy.args(options).args(["--", "-D", "warnings"]).run());
        workspace.and(fuzz)
    });
    check("clippy on the module", &|| checkout.lint_module(&setup::ensure()?));
}

/// Installs a part of the host's Rust toolchain if cargo lacks its `subcommand`.
fn require_component(subcommand: &str, component: &str) -> Result<()> {
    if cargo().args([subcommand, "--version"]).output()?.status.success() {
        return Ok(());
    }
    let added = Command::new("rustup").args(["component", "add", component]).run();
    added.with_context(|| format!("install {component} for this Rust, and run make again"))
}

fn find_scripts(folder: &Path, scripts: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            find_scripts(&path, scripts)?;
        } else if path.extension().is_some_and(|extension| extension == "sh") {
            scripts.push(path);
        }
    }
    Ok(())
}
