// SPDX-License-Identifier: GPL-2.0

//! The Debian root, in which the module is built and of which the guest's disk is an image.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::{host, run_script};
use crate::cache::Cache;
use crate::process::{as_root, is_installed, Checked};

pub const SUITE: &str = "trixie";
/// Where the kernel comes from, and a QEMU to match.
pub const BACKPORTS: &str = "trixie-backports";

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// The Rust tools must be the suite's own, which built the kernel, and not those of backports.
const BUILD_PACKAGES: &str =
    "bc bindgen bison flex gcc libssl-dev make rust-clippy rust-src rustc \
    rustfmt xz-utils zstd";
/// For virtme-ng, and for making an image from a tar stream.
const VM_PACKAGES: &str = "busybox-static file kmod libarchive13t64 python3";
const GUEST_PACKAGES: &str = "acl attr btrfs-progs dbench dmsetup e2fsprogs f2fs-tools fdisk fio \
    fsmark git iproute2 jq keyutils less libcap2-bin linux-perf mount nfs-common \
    nfs-kernel-server nilfs-tools openssh-client openssh-server passwd procps rpcbind rsync \
    sqlite3 strace util-linux util-linux-extra xfsprogs";
/// What xfstests runs or links with. udev is left out, since virtme-ng would start it at every boot.
const XFSTESTS_PACKAGES: &str = "acct bsdextrautils duperemove fsverity gawk libaio1t64 \
    libgdbm-compat4t64 liburing2 lvm2 openssl perl psmisc quota thin-provisioning-tools \
    uuid-runtime";

/// Makes the root and installs its packages. Returns the recipe for steps that depend on them.
pub fn ensure(cache: &Cache) -> Result<String> {
    let title = format!("Set-up 1 of 6: bootstrapping Debian {SUITE} in {:?}", cache.root());
    cache.step("root", &title, SUITE, || {
        // What was done to an earlier root goes with it.
        cache.forget_all()?;
        bootstrap(&cache.root(), &[])
    })?;

    let packages = format!("{BUILD_PACKAGES} {VM_PACKAGES} {GUEST_PACKAGES} {XFSTESTS_PACKAGES}");
    let title = "Set-up 2 of 6: installing the compilers and the guest's programs";
    cache.step("programs", title, &packages, || install(cache, SUITE, &packages))?;
    Ok(packages)
}

/// Installs `packages`, a list with spaces between the names, from `suite`.
pub fn install(cache: &Cache, suite: &str, packages: &str) -> Result<()> {
    let args: Vec<_> = [suite].into_iter().chain(packages.split_whitespace()).collect();
    run_script(cache, include_str!("install.sh"), &args)
}

/// Makes a minimal Debian root in `folder`, in place of what is there. `options` are mmdebstrap's.
pub fn bootstrap(folder: &Path, options: &[&str]) -> Result<()> {
    host::require(&[host::MMDEBSTRAP])?;
    if !Path::new(KEYRING).exists() {
        host::install(&["debian-archive-keyring"])?;
    }
    as_root("rm")?.args(["-rf", "--one-file-system"]).arg(folder).run()?;

    // In a mount namespace of its own, an interrupted run leaves no /proc or /dev mounted.
    let mut mmdebstrap = as_root("unshare")?;
    mmdebstrap.args(["--mount", "mmdebstrap", "--mode=root", "--variant=apt"]);
    mmdebstrap.args(["--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/doc/*"]);
    mmdebstrap.args(host_apt_options().iter().map(|option| format!("--aptopt={option}")));
    mmdebstrap.args(options).arg(SUITE).arg(folder).args(host_mirror()).run()
}

/// The Debian mirror that the host's apt uses. Without one, mmdebstrap takes its default.
pub fn host_mirror() -> Option<String> {
    if !is_installed("apt-get") {
        return None;
    }
    let mut apt = Command::new("apt-get");
    let mirrors = apt.args(["indextargets", "--format", "$(REPO_URI)", "Label: Debian"]).read();
    mirrors.ok()?.lines().find(|uri| uri.starts_with("http")).map(str::to_owned)
}

/// The host's settings for reaching and trusting that mirror, as lines of apt.conf.
pub fn host_apt_options() -> Vec<String> {
    let names = ["Acquire::http::Proxy", "Acquire::Check-Valid-Until", "Acquire::Check-Date"];
    let dump = Command::new("apt-config").args(["dump", "--no-empty"]).args(names).read();
    dump.unwrap_or_default().lines().map(str::to_owned).collect()
}
