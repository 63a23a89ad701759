// SPDX-License-Identifier: GPL-2.0

//! Tests of what dkms/check-kernel.sh says of a kernel, on made-up headers and compilers.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

const CONFIG: &str =
    "CONFIG_RUST=y\nCONFIG_FS_IOMAP=y\nCONFIG_64BIT=y\nCONFIG_RUSTC_VERSION_TEXT=\"rustc 9.9 (x)\"\n";
const METADATA: &str = "rust/libkernel.rmeta";

/// The script's complaint about a kernel whose headers are `files`, if it has one.
fn complaint(release: &str, files: &[(&str, &str)]) -> Option<String> {
    let folder = tempfile::tempdir().unwrap();
    let tools = [("rustc", "#!/bin/sh\necho 'rustc 9.9 (x)'\n"), ("bindgen", ""), ("rustfmt", "")];
    fs::create_dir(folder.path().join("rust")).unwrap();
    for (name, text) in files.iter().chain(&tools) {
        fs::write(folder.path().join(name), text).unwrap();
        fs::set_permissions(folder.path().join(name), Permissions::from_mode(0o755)).unwrap();
    }
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/dkms/check-kernel.sh"));
    script.env("PATH", format!("{}:/usr/bin:/bin", folder.path().display()));
    let output = script.arg(release).arg(folder.path()).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.success(), said.is_empty(), "{said}");
    (!said.is_empty()).then_some(said)
}

#[test]
fn each_thing_that_a_kernel_lacks_is_named() {
    assert_eq!(complaint("7.10.1-own", &[(".config", CONFIG), (METADATA, "")]), None);
    let (no_rust, other_rustc) = (CONFIG.replace("RUST=y", "RUST=n"), CONFIG.replace("9.9", "8.8"));
    for (release, files, wanted) in [
        ("6.12.48+deb13-amd64", &[(".config", CONFIG)][..], "Linux 7.2 or later"),
        ("99.1.0-own", &[], "install linux-headers-99.1.0-own"),
        ("99.1.0-own", &[(".config", &no_rust)], "CONFIG_RUST=y"),
        ("99.1.0-own", &[(".config", &other_rustc), (METADATA, "")], "rustc 8.8 (x)"),
        ("99.1.0-own", &[(".config", CONFIG)], "install linux-source-99.1"),
    ] {
        let said = complaint(release, files).expect(wanted);
        assert!(said.contains(wanted) && said.lines().count() == 2, "{said}");
    }
}
