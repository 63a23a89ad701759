// SPDX-License-Identifier: GPL-2.0

//! What a guest is asked to do.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};

/// The guest has its own things in these, which a host folder must not cover.
const GUEST_TREES: [&str; 10] =
    ["/bin", "/dev", "/etc", "/lib", "/mnt", "/proc", "/run", "/sbin", "/sys", "/usr"];
/// A host folder may lie inside one of these, but not be one.
const GUEST_FOLDERS: [&str; 6] = ["/", "/root", "/tmp", "/var", "/var/lib", "/var/tmp"];

pub struct Job {
    /// The host folder that the guest shares, and starts in.
    pub folder: PathBuf,
    /// A program and its arguments, or nothing for a shell on the terminal.
    pub command: Vec<OsString>,
    /// Programs of the host to put on the guest's PATH, beside the tools.
    pub programs: Vec<PathBuf>,
    /// Disk images, of which the guest gets copies after its empty disks.
    pub images: Vec<PathBuf>,
    /// More for the kernel's command line.
    pub kernel_options: &'static [&'static str],
}

impl Job {
    pub fn new(folder: &Path, command: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let command = command.into_iter().map(Into::into).collect();
        Self {
            folder: folder.into(),
            command,
            programs: Vec::new(),
            images: Vec::new(),
            kernel_options: &[],
        }
    }

    pub fn shell(folder: &Path) -> Self {
        Self::new(folder, [""; 0])
    }

    /// Runs `text` with bash.
    pub fn commands(folder: &Path, text: String) -> Self {
        Self::new(folder, ["bash", "-c", &text])
    }

    /// Runs `file` with bash, in its folder.
    pub fn script(file: &Path) -> Result<Self> {
        let path = file.canonicalize().with_context(|| format!("cannot run {file:?}"))?;
        ensure!(path.is_file(), "cannot run {file:?}: it is not a file");
        let (folder, name) = path.parent().zip(path.file_name()).context("a file has a name")?;
        Ok(Self::new(folder, [Path::new("bash"), &Path::new(".").join(name)]))
    }

    pub fn is_interactive(&self) -> bool {
        self.command.is_empty()
    }

    /// The folder has the same path in the guest, unless the guest needs that path itself.
    fn guest_folder(&self) -> &Path {
        let is_taken = GUEST_TREES.iter().any(|tree| self.folder.starts_with(tree))
            || GUEST_FOLDERS.iter().any(|folder| self.folder == Path::new(folder));
        if is_taken {
            Path::new("/host")
        } else {
            &self.folder
        }
    }

    /// The job as `guest/entry.sh` reads it: fields that each end in a NUL, so any name is data.
    pub fn encode(&self, timeout: u32) -> Vec<u8> {
        let head = [timeout.to_string().into(), self.guest_folder().as_os_str().to_owned()];
        let fields = head.iter().chain(&self.command);
        fields.flat_map(|field| [field.as_bytes(), b"\0"].concat()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_folder_never_covers_the_guests_own() {
        let encoded = |folder| Job::new(Path::new(folder), ["a b"]).encode(9);
        assert_eq!(encoded("/tmp/x y"), b"9\0/tmp/x y\0a b\0");
        assert_eq!(encoded("/tmp"), b"9\0/host\0a b\0");
        assert_eq!(encoded("/usr/src/x"), b"9\0/host\0a b\0");
    }
}
