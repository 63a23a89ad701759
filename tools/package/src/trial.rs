// SPDX-License-Identifier: GPL-2.0

//! The test of the packages. Its checks are the `test_` functions of the scripts in `guest/`, and
//! it reports them as Rust's test harness would.

use std::fs;
use std::path::Path;

use anyhow::{ensure, Result};
use sagafs_dev::build::Checkout;
use sagafs_dev::process::{announce, Checked, Lock};
use sagafs_dev::setup::{self, Kernel};

use crate::clean_root::{CleanRoot, Initramfs};
use crate::{boot, deb};

/// The UUID that install.sh gives to the root on sagafs.
const ROOT_UUID: &str = "5a6af500-0000-4000-8000-000000000001";

/// In the order in which they run.
const STAGES: [(&str, &str); 4] = [
    ("install", include_str!("../guest/install.sh")),
    ("ext4", include_str!("../guest/ext4.sh")),
    ("sagafs", include_str!("../guest/sagafs.sh")),
    ("afterwards", include_str!("../guest/afterwards.sh")),
];

pub fn run(
    checkout: &Checkout,
    module: Option<&Path>,
    kind: Kernel,
    initramfs: Initramfs,
) -> Result<()> {
    ensure!(kind != Kernel::Debug, "the debug kernel is in no package");
    let toolchain = setup::ensure()?;
    let kernel = toolchain.bootable(kind)?;
    let folder = checkout.output(if module.is_some() { "package-test" } else { "dkms-test" });
    let (_lock, shared) = (Lock::wait(&folder)?, folder.join("shared"));

    announce("Building the packages");
    deb::build(module, &shared)?;
    let settings = format!("release={}\nroot_uuid={ROOT_UUID}\n", kernel.release);
    fs::write(shared.join("common.sh"), settings + include_str!("../guest/common.sh"))?;
    for (name, script) in STAGES {
        fs::write(shared.join(format!("{name}.sh")), script)?;
    }
    let root = CleanRoot::copy(&toolchain.cache, &kernel.release, initramfs, &folder.join("root"))?;

    let tests = |script: &'static str| {
        script.lines().filter_map(|line| line.strip_prefix("test_")?.strip_suffix("() {"))
    };
    println!("running {} tests", STAGES.iter().flat_map(|(_, script)| tests(script)).count());
    for (name, script) in STAGES {
        let boot = |root: &str| boot::run(&toolchain, &kernel, &shared, name, root);
        let ran = match name {
            "ext4" => boot("LABEL=ext4-root fastboot"),
            "sagafs" => boot(&format!("UUID={ROOT_UUID}")),
            // Only DKMS has dependencies to fetch.
            _ => root.script(&shared, &format!("{name}.sh"), module.is_none())?.run(),
        };
        let results = fs::read_to_string(shared.join(format!("{name}.results")));
        let results = results.unwrap_or_default().replace('\r', "");
        print!("{results}");
        ran?;
        let has_passed =
            |test| results.lines().any(|it| it == format!("test {name}::{test} ... ok"));
        ensure!(tests(script).all(has_passed), "not all passed; the logs are in {shared:?}");
    }
    for image in ["ext4", "sagafs", "data"] {
        fs::remove_file(shared.join(format!("{image}.img")))?;
    }
    Ok(())
}
