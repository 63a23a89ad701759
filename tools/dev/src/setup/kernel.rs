// SPDX-License-Identifier: GPL-2.0

//! Debian's stock kernel, and a tree against which Rust modules for it can be built.

use anyhow::{Context, Result};

use super::root::{self, BACKPORTS};
use super::run_script;
use crate::cache::Cache;
use crate::process::Checked;
use crate::sandbox::{Sandbox, KERNEL_BUILD};

/// The kernel series whose interfaces the module is written to.
pub const SERIES: &str = "7.3";

/// Installs and prepares the kernel, and returns its release.
pub fn ensure(cache: &Cache) -> Result<String> {
    let release = cache.remember(&format!("linux-{SERIES}"), || look_up_release(cache))?;

    let packages = format!(
        "linux-binary-{release} linux-modules-{release} linux-headers-{release} \
         linux-source-{SERIES} libdw-dev libelf-dev qemu-system-x86"
    );
    let title = format!("Set-up 3 of 6: installing Linux {release} and QEMU");
    cache.step("kernel", &title, &packages, || root::install(cache, BACKPORTS, &packages))?;

    let script = include_str!("kernel.sh");
    let title = "Set-up 4 of 6: compiling the kernel's Rust crates (a few minutes)";
    cache.step("kernel-tree", title, &format!("{release}\n{script}"), || {
        run_script(cache, script, &[&release, SERIES, KERNEL_BUILD])
    })?;
    Ok(release)
}

/// Backports drops old releases, so none can be pinned. The one to take is that of the source
/// package, of which there is one for the series.
fn look_up_release(cache: &Cache) -> Result<String> {
    root::install(cache, BACKPORTS, "")?;
    let apt_cache = |args: &[&str]| Sandbox::writer(cache)?.command("apt-cache").args(args).read();
    let source = apt_cache(&["show", "--no-all-versions", &format!("linux-source-{SERIES}")])?;
    let binaries = apt_cache(&["pkgnames", &format!("linux-binary-{SERIES}")])?;
    matching_release(&source, &binaries)
        .with_context(|| format!("{BACKPORTS} has no Linux {SERIES} for amd64 with its source"))
}

fn matching_release(source_record: &str, binary_packages: &str) -> Option<String> {
    let version = source_record.lines().find_map(|line| line.strip_prefix("Version: "))?;
    let upstream = version.split('-').next()?;
    binary_packages
        .lines()
        .filter_map(|name| name.strip_prefix("linux-binary-"))
        // Other flavours have a word between the two parts, as in 7.3.4+deb13-cloud-amd64.
        .filter(|release| release.split_once('-').is_some_and(|(_, flavour)| flavour == "amd64"))
        .filter(|release| release.split('+').next() == Some(upstream))
        .max()
        .map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_release_is_the_plain_flavour_of_the_source_version() {
        let binaries = "linux-binary-7.3.4+deb13-rt-amd64\nlinux-binary-7.3.4+deb13-amd64\n\
                        linux-binary-7.3.41+deb13-amd64\nlinux-binary-7.3.9+deb13-amd64\n";
        let release = matching_release("Package: x\nVersion: 7.3.4-1~bpo13+1\n", binaries);
        assert_eq!(release.as_deref(), Some("7.3.4+deb13-amd64"));
        assert_eq!(matching_release("Version: 7.3.5-1~bpo13+1\n", binaries), None);
    }
}
