// SPDX-License-Identifier: GPL-2.0

//! Debian's kernels of the two newest series, and trees against which Rust modules for them can be
//! built.

use std::fmt;

use anyhow::{Context, Result};

use super::root::{self, BACKPORTS};
use super::{run_script, Toolchain};
use crate::cache::Cache;
use crate::process::Checked;
use crate::sandbox::Sandbox;

/// The prepared trees, inside the root.
pub const NEWEST_TREE: &str = "/usr/src/linux-build";
pub const PREVIOUS_TREE: &str = "/usr/src/linux-build-previous";
/// The unpacked kernels, in the cache.
pub const NEWEST_IMAGE: &str = "vmlinux";
pub const PREVIOUS_IMAGE: &str = "vmlinux-previous";

const PREPARE: &str = include_str!("kernel.sh");
pub const UNPACK: &str = include_str!("unpack.sh");

/// The first two numbers of a kernel's release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Series(u32, u32);

impl Series {
    fn of(release: &str) -> Option<Self> {
        let mut numbers = release.split(['.', '+', '-']).map(|number| number.parse().ok());
        Some(Self(numbers.next()??, numbers.next()??))
    }
}

impl fmt::Display for Series {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", self.0, self.1)
    }
}

pub fn series(release: &str) -> Result<Series> {
    Series::of(release).with_context(|| format!("{release:?} is not a kernel's release"))
}

/// Installs and prepares the newest kernel, and returns its release.
pub fn ensure_newest(cache: &Cache) -> Result<String> {
    let release = cache.remember("linux-newest", || look_up_release(cache, None))?;

    let packages = format!("{} libdw-dev libelf-dev qemu-system-x86", packages(&release)?);
    let title = format!("Set-up 3 of 6: installing Linux {release} and QEMU");
    cache.step("kernel", &title, &packages, || root::install(cache, BACKPORTS, &packages))?;

    let title = "Set-up 4 of 6: compiling the kernel's Rust crates (a few minutes)";
    cache.step("kernel-tree", title, &format!("{release}\n{PREPARE}"), || {
        prepare(cache, &release, NEWEST_TREE)
    })?;
    Ok(release)
}

/// Does the same for the series before the newest, which only a run that asks for it needs.
pub fn ensure_previous(toolchain: &Toolchain) -> Result<String> {
    let (cache, newest) = (&toolchain.cache, series(&toolchain.kernel)?);
    let release = cache.remember("linux-previous", || look_up_release(cache, Some(newest)))?;

    let packages = packages(&release)?;
    let title = format!("Previous kernel 1 of 2: installing Linux {release}");
    cache.step("previous", &title, &packages, || root::install(cache, BACKPORTS, &packages))?;

    let title = "Previous kernel 2 of 2: compiling its Rust crates (a few minutes)";
    cache.step("previous-tree", title, &format!("{release}\n{PREPARE}{UNPACK}"), || {
        prepare(cache, &release, PREVIOUS_TREE)?;
        run_script(cache, UNPACK, &[&release, PREVIOUS_IMAGE])
    })?;
    Ok(release)
}

fn packages(release: &str) -> Result<String> {
    Ok(format!(
        "linux-binary-{release} linux-modules-{release} linux-headers-{release} linux-source-{}",
        series(release)?
    ))
}

fn prepare(cache: &Cache, release: &str, tree: &str) -> Result<()> {
    run_script(cache, PREPARE, &[release, &series(release)?.to_string(), tree])
}

/// Backports drops old releases, so none can be pinned. The one to take is that of the newest
/// source package of the newest series that is older than `limit`.
fn look_up_release(cache: &Cache, limit: Option<Series>) -> Result<String> {
    root::install(cache, BACKPORTS, "")?;
    let apt_cache = |args: &[&str]| Sandbox::writer(cache)?.command("apt-cache").args(args).read();
    let series = newest_series(&apt_cache(&["pkgnames", "linux-source-"])?, limit)
        .with_context(|| format!("{BACKPORTS} has the source of too few series of Linux"))?;
    let source = apt_cache(&["show", "--no-all-versions", &format!("linux-source-{series}")])?;
    let binaries = apt_cache(&["pkgnames", &format!("linux-binary-{series}")])?;
    matching_release(&source, &binaries)
        .with_context(|| format!("{BACKPORTS} has no Linux {series} for amd64 with its source"))
}

fn newest_series(source_packages: &str, limit: Option<Series>) -> Option<Series> {
    source_packages
        .lines()
        .filter_map(|name| Series::of(name.strip_prefix("linux-source-")?))
        .filter(|&series| limit.is_none_or(|limit| series < limit))
        .max()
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
    fn series_are_ordered_by_number() {
        let sources = "linux-source\nlinux-source-7.9\nlinux-source-7.10\nlinux-source-6.19\n";
        assert_eq!(newest_series(sources, None), Some(Series(7, 10)));
        assert_eq!(newest_series(sources, Series::of("7.10.2+deb13-amd64")), Some(Series(7, 9)));
        assert_eq!(newest_series(sources, Series::of("7.0+deb13-amd64")), Some(Series(6, 19)));
        assert_eq!(newest_series(sources, Series::of("6.19.1+deb13-amd64")), None);
    }

    #[test]
    fn the_release_is_the_plain_flavour_of_the_source_version() {
        let binaries = "linux-binary-7.3.4+deb13-rt-amd64\nlinux-binary-7.3.4+deb13-amd64\n\
                        linux-binary-7.3.41+deb13-amd64\nlinux-binary-7.3.9+deb13-amd64\n";
        let release = matching_release("Package: x\nVersion: 7.3.4-1~bpo13+1\n", binaries);
        assert_eq!(release.as_deref(), Some("7.3.4+deb13-amd64"));
        assert_eq!(matching_release("Version: 7.3.5-1~bpo13+1\n", binaries), None);
    }
}
