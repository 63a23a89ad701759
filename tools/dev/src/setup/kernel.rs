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
    cache.step("kernel", &title, &packages, || install(cache, &release, &packages))?;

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
    cache.step("previous", &title, &packages, || install(cache, &release, &packages))?;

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

/// Installs `packages`, with the version of the source that `release` was built from.
fn install(cache: &Cache, release: &str, packages: &str) -> Result<()> {
    let offer = offers(cache)?.into_iter().find(|offer| offer.release == release);
    let offer = offer.with_context(|| {
        format!(
            "{BACKPORTS} has dropped Linux {release}: remove {:?} to start afresh",
            cache.folder()
        )
    })?;
    let source = format!("linux-source-{}", series(release)?);
    let pinned = format!("{source}={}", offer.source_version);
    root::install(cache, BACKPORTS, &packages.replace(&source, &pinned))
}

/// Backports drops old releases, so none can be pinned. This is the newest of a series that is
/// older than `limit`.
fn look_up_release(cache: &Cache, limit: Option<Series>) -> Result<String> {
    newest(offers(cache)?, limit).with_context(|| {
        format!("{BACKPORTS} has too few series of Linux for amd64 with their source")
    })
}

/// A kernel that can be installed together with its source. A new source comes days before its
/// signed binary does.
struct Offer {
    release: String,
    source_version: String,
}

fn offers(cache: &Cache) -> Result<Vec<Offer>> {
    root::install(cache, BACKPORTS, "")?;
    let apt_cache = |args: &[&str]| Sandbox::writer(cache)?.command("apt-cache").args(args).read();
    let sources = apt_cache(&["pkgnames", "linux-source-"])?;
    let versions = apt_cache(&Vec::from_iter(["madison"].into_iter().chain(sources.lines())))?;
    Ok(pair(&versions, &apt_cache(&["pkgnames", "linux-binary-"])?))
}

/// `source_versions` has lines of `package | version | origin`, with a package's newest first.
fn pair(source_versions: &str, binary_packages: &str) -> Vec<Offer> {
    let offer = |release: &str| {
        let mut versions = source_versions.lines().filter_map(|line| line.split('|').nth(1));
        let upstream = release.split('+').next();
        let version = versions.find(|version| version.trim().split('-').next() == upstream)?;
        Some(Offer { release: release.into(), source_version: version.trim().into() })
    };
    binary_packages
        .lines()
        .filter_map(|name| name.strip_prefix("linux-binary-"))
        // Other flavours have a word between the two parts, as in 7.3.4+deb13-cloud-amd64.
        .filter(|release| release.split_once('-').is_some_and(|(_, flavour)| flavour == "amd64"))
        .filter_map(offer)
        .collect()
}

fn newest(offers: Vec<Offer>, limit: Option<Series>) -> Option<String> {
    let numbers = |release: &String| -> Vec<u32> {
        release.split(['.', '+']).map_while(|number| number.parse().ok()).collect()
    };
    offers
        .into_iter()
        .map(|offer| offer.release)
        .filter(|release| limit.is_none() || Series::of(release) < limit)
        .max_by_key(|release| (numbers(release), release.clone()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offered() -> Vec<Offer> {
        let sources = ["7.11.1", "7.10.8", "7.10.4", "7.9.9", "7.9.12"]
            .map(|version| format!("linux-source | {version}-1~bpo13+1 | a mirror\n"));
        let binaries =
            ["7.10.4+deb13-rt", "7.10.4+deb13", "7.10.41+deb13", "7.9.12+deb13", "7.9.9+deb13"]
                .map(|release| format!("linux-binary-{release}-amd64\n"));
        pair(&sources.concat(), &binaries.concat())
    }

    #[test]
    fn a_kernel_is_offered_only_in_the_plain_flavour_and_with_its_source() {
        let versions: Vec<_> = offered().into_iter().map(|offer| offer.source_version).collect();
        assert_eq!(versions, ["7.10.4-1~bpo13+1", "7.9.12-1~bpo13+1", "7.9.9-1~bpo13+1"]);
    }

    #[test]
    fn releases_are_ordered_by_number() {
        assert_eq!(newest(offered(), None).unwrap(), "7.10.4+deb13-amd64");
        assert_eq!(newest(offered(), Some(Series(7, 10))).unwrap(), "7.9.12+deb13-amd64");
        assert_eq!(newest(offered(), Some(Series(7, 9))), None);
    }
}
