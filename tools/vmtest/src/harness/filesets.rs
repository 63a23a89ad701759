// SPDX-License-Identifier: GPL-2.0

//! The `sagafs` program, and filesets and aggregates beside the test's own.

use std::fs;
use std::path::PathBuf;

use rustix::mount::{self, MountFlags, UnmountFlags};
use serde_json::Value;

use super::*;

/// Runs `sagafs` with arguments that spaces separate.
#[track_caller]
pub fn sagafs(arguments: &str) -> String {
    run("sagafs", &arguments.split(' ').collect::<Vec<_>>())
}

#[track_caller]
pub fn json(arguments: &str) -> Value {
    serde_json::from_str(&sagafs(&format!("{arguments} --json"))).expect("not JSON")
}

#[track_caller]
pub fn info(name: &str) -> Value {
    json(&format!("info {MOUNT_POINT} {name}"))
}

#[track_caller]
pub fn listed() -> Vec<String> {
    let list = json(&format!("list {MOUNT_POINT}"));
    let filesets = list.as_array().expect("not a list").iter();
    filesets.map(|fileset| fileset["name"].as_str().expect("no name").into()).collect()
}

#[track_caller]
pub fn assert_refused(arguments: &str, cause: &str) {
    let output = attempt("sagafs", &arguments.split(' ').collect::<Vec<_>>());
    let message = String::from_utf8_lossy(&output.stderr);
    let is_clear = message.lines().count() == 1 && message.contains(cause);
    assert!(!output.status.success() && is_clear, "{arguments}: {message:?}");
}

/// A fileset that is mounted beside the test's own. Dropping it unmounts it.
pub struct Mounted(pub String);

impl Mounted {
    #[track_caller]
    pub fn new(filesystem: &Filesystem, name: &str) -> Self {
        Self::with(filesystem, name, MountFlags::empty()).expect("cannot mount the fileset")
    }

    pub fn with(filesystem: &Filesystem, name: &str, flags: MountFlags) -> std::io::Result<Self> {
        Self::at(format!("/tmp/{name}-{:x}", fastrand::u64(..)), filesystem, name, flags)
    }

    pub fn at(
        point: String,
        filesystem: &Filesystem,
        name: &str,
        flags: MountFlags,
    ) -> std::io::Result<Self> {
        fs::create_dir_all(&point)?;
        let option = std::ffi::CString::new(format!("fileset={name}"))?;
        mount::mount(filesystem.device, &point, "sagafs", flags, &*option)?;
        Ok(Self(point))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        PathBuf::from(&self.0).join(name)
    }

    pub fn reconfigure(&self, flags: MountFlags) -> rustix::io::Result<()> {
        mount::mount_remount(&self.0, flags, "")
    }

    /// Its options in `/proc/mounts`.
    pub fn options(&self) -> Outcome<Vec<String>> {
        let table = fs::read_to_string("/proc/mounts")?;
        let mut lines = table.lines().map(|line| line.split(' ').collect::<Vec<_>>());
        let fields = lines.find(|fields| fields[1] == self.0).ok_or("not in /proc/mounts")?;
        Ok(fields[3].split(',').map(str::to_owned).collect())
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if std::thread::panicking() {
            attempt("fsfreeze", &["--unfreeze", &self.0]);
            attempt("umount", &["--lazy", &self.0]);
        } else {
            mount::unmount(&self.0, UnmountFlags::empty()).expect("cannot unmount the fileset");
        }
    }
}

/// Another aggregate, on the small disk. Dropping it unmounts and checks it.
pub struct Second(pub Option<Mounted>);

impl Second {
    pub const FILESYSTEM: Filesystem = Filesystem { kind: Kind::Sagafs, device: SMALL_DISK };

    pub fn mounted() -> Outcome<Self> {
        Self::FILESYSTEM.format();
        Ok(Self(Some(Mounted::with(&Self::FILESYSTEM, "root", MountFlags::empty())?)))
    }

    #[track_caller]
    pub fn fileset(name: &str) -> Mounted {
        Mounted::new(&Self::FILESYSTEM, name)
    }
}

impl Drop for Second {
    fn drop(&mut self) {
        self.0 = None;
        if !std::thread::panicking() {
            Self::FILESYSTEM.fsck();
        }
    }
}

/// Makes a fileset, with `options` of `sagafs create`, and mounts it.
#[track_caller]
pub fn create(filesystem: &Filesystem, name: &str, options: &str) -> Mounted {
    sagafs(format!("create {MOUNT_POINT} {name} {options}").trim_end());
    Mounted::new(filesystem, name)
}

/// Appends to `path` until that fails with `errno`, and returns how much went in.
#[track_caller]
pub fn fill(path: impl AsRef<std::path::Path>, errno: Errno) -> Outcome<usize> {
    use std::io::Write;
    let (mut file, chunk) = (fs::File::create(path)?, pattern(7, MIB));
    let failure = std::iter::repeat_with(|| file.write_all(&chunk)).find(Result::is_err);
    assert_errno(failure.ok_or("the writes ended")?, errno);
    // What write() accepted must reach the disk.
    file.sync_all()?;
    Ok(file.metadata()?.len() as usize)
}

/// What counts against a fileset's quota, in bytes.
pub fn visible(name: &str) -> Outcome<usize> {
    Ok(info(name)["visible"].as_u64().ok_or("no usage")? as usize)
}

/// Runs `sagafs dump DUMP | sagafs restore RESTORE`.
#[track_caller]
pub fn pipe(dump: &str, restore: &str) -> String {
    let script = format!("sagafs dump {dump} | sagafs restore {restore}");
    run("bash", &["-o", "pipefail", "-c", &script])
}
