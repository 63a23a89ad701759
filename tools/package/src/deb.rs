// SPDX-License-Identifier: GPL-2.0

//! The Debian packages: the tools, and the module, built for one kernel or as source for DKMS.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, io};

use anyhow::{ensure, Context, Result};
use sagafs_dev::process::{is_installed, Checked};
use sagafs_dev::setup::host;
use tempfile::TempDir;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What compiles the kernel's crates and the module. Which kernel's source is needed depends on the
/// machine, and check-kernel.sh names it.
const DKMS_DEPENDS: &str = "dkms, bc, bindgen, bison, flex, gcc, libdw-dev, libelf-dev, \
    libssl-dev, make, openssl, python3, rust-src, rustc, rustfmt, xz-utils";

/// Builds both packages into `folder`, in place of the older ones there, and returns their files.
pub fn build(module: Option<&Path>, folder: &Path) -> Result<[PathBuf; 2]> {
    if !is_installed("dpkg-deb") {
        host::install(&["dpkg"])?;
    }
    let packages = [tools()?, module.map_or_else(source, built_module)?];
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir_all(folder)?;
    let [tools, module] = packages.map(|package| package.pack(folder));
    Ok([tools?, module?])
}

fn tools() -> Result<Package> {
    let mut package = Package::new("sagafs-tools", architecture()?)?;
    package.make("install-tools")?;
    let zsh = package.path("usr/share/zsh");
    fs::rename(zsh.join("site-functions"), zsh.join("vendor-completions"))?;
    Command::new("gzip").arg("-9nr").arg(package.path("usr/share/man")).run()?;

    let program = fs::read(package.path("usr/bin/sagafs"))?;
    package.field("Depends", &format!("libc6 (>= 2.{}), libgcc-s1", glibc_minor(&program)));
    package.field("Recommends", "udev");
    package.field("Suggests", "sagafs-modules, nfs-kernel-server");
    package.describe(
        "tools for the sagafs filesystem",
        "mkfs.sagafs, fsck.sagafs and sagafs, with a udev rule and hooks for an initramfs.\n\
         They work on images without the module.",
    );
    package.script(&["postinst"], include_str!("../debian/tools.sh"))?;
    package.renew_initramfs()?;
    Ok(package)
}

fn built_module(file: &Path) -> Result<Package> {
    let module = fs::read(file).with_context(|| format!("cannot read {file:?}"))?;
    let release = release_of(&module).with_context(|| format!("{file:?} is not a module"))?;
    let suffix = release.to_lowercase().replace('_', "-");
    let mut package = Package::new(&format!("sagafs-modules-{suffix}"), architecture()?)?;
    package.put(&format!("usr/lib/modules/{release}/updates/sagafs.ko"), &module, 0o644)?;
    // A kernel of the user's own need not come from a package.
    if release.contains("+deb") {
        package.field("Depends", &format!("linux-modules-{suffix} | linux-image-{suffix}"));
    }
    package.field("Recommends", "sagafs-tools");
    package.field("Provides", "sagafs-modules");
    package.describe(
        &format!("sagafs filesystem module for Linux {release}"),
        "It works with that kernel only. sagafs-dkms builds the module for each new kernel.",
    );
    let script = include_str!("../debian/modules.sh").replace("@RELEASE@", release);
    package.script(&["postinst", "postrm"], &script)?;
    Ok(package)
}

fn source() -> Result<Package> {
    let mut package = Package::new("sagafs-dkms", "all".into())?;
    package.make("install-source")?;
    package.field("Depends", DKMS_DEPENDS);
    package.field("Recommends", "sagafs-tools");
    package.field("Provides", "sagafs-modules");
    package.describe(
        "sagafs filesystem module, as source for DKMS",
        "It is built for each kernel whose headers and source package are installed.",
    );
    let script = include_str!("../debian/dkms.sh").replace("@VERSION@", VERSION);
    package.script(&["postinst", "prerm"], &script)?;
    package.renew_initramfs()?;
    Ok(package)
}

fn architecture() -> Result<String> {
    Ok(Command::new("dpkg").arg("--print-architecture").read()?.trim().into())
}

/// The strings of a binary file that start with `start`, without it.
fn strings<'a>(file: &'a [u8], start: &'a str) -> impl Iterator<Item = &'a str> {
    file.split(|&byte| byte == 0).filter_map(move |it| str::from_utf8(it).ok()?.strip_prefix(start))
}

/// The kernel that a module was built for.
fn release_of(module: &[u8]) -> Option<&str> {
    strings(module, "vermagic=").next()?.split(' ').next()
}

/// The newest version of glibc's symbols that a program asks for.
fn glibc_minor(program: &[u8]) -> u32 {
    strings(program, "GLIBC_2.")
        .filter_map(|it| it.split('.').next()?.parse().ok())
        .max()
        .unwrap_or(0)
}

/// A package that is being staged.
struct Package {
    name: String,
    architecture: String,
    stage: TempDir,
    fields: String,
}

impl Package {
    fn new(name: &str, architecture: String) -> Result<Self> {
        let (stage, fields) = (TempDir::new()?, String::new());
        let package = Self { name: name.into(), architecture, stage, fields };
        let notice = "sagafs is under the GPL, version 2: see /usr/share/common-licenses/GPL-2.\n";
        package.put(&format!("usr/share/doc/{name}/copyright"), notice.as_bytes(), 0o644)?;
        Ok(package)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.stage.path().join(name)
    }

    fn make(&self, target: &str) -> Result<()> {
        let mut make = Command::new("make");
        // The caller's variables, such as its own PREFIX, must not reach it.
        make.env_remove("MAKEFLAGS").env("PREFIX", "/usr").env("DESTDIR", self.stage.path());
        make.args(["--no-print-directory", target]).stdout(Stdio::null()).run()
    }

    fn put(&self, name: &str, bytes: &[u8], mode: u32) -> io::Result<()> {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        fs::write(&path, bytes)?;
        fs::set_permissions(path, Permissions::from_mode(mode))
    }

    fn script(&self, names: &[&str], text: &str) -> io::Result<()> {
        names
            .iter()
            .try_for_each(|name| self.put(&format!("DEBIAN/{name}"), text.as_bytes(), 0o755))
    }

    fn renew_initramfs(&self) -> io::Result<()> {
        self.put("DEBIAN/triggers", b"activate-noawait update-initramfs\n", 0o644)
    }

    fn field(&mut self, name: &str, value: &str) {
        self.fields += &format!("{name}: {value}\n");
    }

    fn describe(&mut self, summary: &str, text: &str) {
        self.field("Description", &format!("{summary}\n{text}").replace('\n', "\n "));
    }

    fn pack(self, folder: &Path) -> Result<PathBuf> {
        let Self { name, architecture, fields, .. } = &self;
        let in_stage = |program: &str, args: &[&str]| {
            Command::new(program).args(args).current_dir(self.stage.path()).read()
        };
        let kib = in_stage("du", &["-sk", "--apparent-size", "usr"])?;
        let kib = kib.split_whitespace().next().context("du printed nothing")?;
        let sums = in_stage("find", &["usr", "-type", "f", "-exec", "md5sum", "{}", "+"])?;
        self.put("DEBIAN/md5sums", sums.as_bytes(), 0o644)?;
        let control = format!(
            "Package: {name}\nVersion: {VERSION}\nArchitecture: {architecture}\nMaintainer: {}\n\
             Installed-Size: {kib}\nSection: admin\nPriority: optional\n{fields}",
            maintainer()?
        );
        self.put("DEBIAN/control", control.as_bytes(), 0o644)?;
        in_stage("chmod", &["-R", "u+rwX,go=rX", "."])?;

        let file = folder.join(format!("{name}_{VERSION}_{architecture}.deb"));
        let mut dpkg = Command::new("dpkg-deb");
        dpkg.args(["--root-owner-group", "-Zxz", "--build"]).arg(self.stage.path()).arg(&file);
        dpkg.stdout(Stdio::null()).run()?;
        Ok(file)
    }
}

/// Whoever builds the package, as Debian's own tools find them.
fn maintainer() -> Result<String> {
    let name = env::var("DEBFULLNAME").unwrap_or("Local build".into());
    let maintainer =
        format!("{name} <{}>", env::var("DEBEMAIL").unwrap_or("root@localhost".into()));
    ensure!(!maintainer.contains('\n'), "DEBFULLNAME and DEBEMAIL must be one line each");
    Ok(maintainer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_read_from_the_binaries() {
        let module = b"\xff\0name=sagafs\0vermagic=7.3.4+deb13-amd64 SMP preempt \0";
        assert_eq!(release_of(module), Some("7.3.4+deb13-amd64"));
        assert_eq!(release_of(b"\x7fELF\0"), None);
        assert_eq!(glibc_minor(b"\0GLIBC_2.9\0GLIBC_2.34\0GLIBC_2.2.5\0GLIBC_PRIVATE\0"), 34);
    }
}
