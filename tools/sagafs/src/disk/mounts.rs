//! Finds where a device, or an image behind a loop device, is mounted.

use super::loops;
use rustix::fs::makedev;
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// A line of `/proc/self/mountinfo`.
#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: PathBuf,
    /// The `st_dev` of its files, which need not be the number of its source.
    pub st_dev: u64,
    pub is_sagafs: bool,
    pub is_read_only: bool,
    /// It shows all of its filesystem, and maps no ids.
    pub is_plain: bool,
    pub fileset: Option<Vec<u8>>,
    administrators: Option<u32>,
    pub source: PathBuf,
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [_, _, number, root, point, options, rest @ ..] = &fields[..] else { return None };
        let separator = rest.iter().position(|&field| field == b"-")?;
        let [_, kind, source, fileset_options, ..] = &rest[separator..] else { return None };
        let (major, minor) = std::str::from_utf8(number).ok()?.split_once(':')?;
        let is_sagafs = *kind == b"sagafs";
        let value = |key: &[u8]| {
            let mut options = fileset_options.split(|&byte| byte == b',');
            options.find_map(|option| option.strip_prefix(key)).filter(|_| is_sagafs)
        };
        let is_idmapped = options.split(|&byte| byte == b',').any(|option| option == b"idmapped");
        Some(Self {
            point: unescape(point),
            st_dev: makedev(major.parse().ok()?, minor.parse().ok()?),
            is_sagafs,
            is_read_only: options.starts_with(b"ro") || fileset_options.starts_with(b"ro"),
            is_plain: *root == b"/" && !is_idmapped,
            fileset: value(b"fileset=").map(Vec::from),
            administrators: value(b"admingid=")
                .and_then(|gid| std::str::from_utf8(gid).ok()?.parse().ok()),
            source: unescape(source),
        })
    }

    /// Whether it is a mount of the block device with this number.
    pub fn is_of(&self, device: u64) -> bool {
        let is_device =
            |node: Metadata| node.file_type().is_block_device() && node.rdev() == device;
        // Other filesystems' sources can be anything, such as a server that does not answer.
        self.st_dev == device || (self.is_sagafs && self.source.metadata().is_ok_and(is_device))
    }
}

/// The kernel writes spaces, tabs, newlines and backslashes as a backslash and three octal digits.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                (((a & 7) << 6) | ((b & 7) << 3) | (c & 7), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

pub fn all() -> Vec<Mount> {
    seen_by(Path::new("/proc/self"))
}

/// The mounts of the process that has this folder in `/proc`.
pub fn seen_by(process: &Path) -> Vec<Mount> {
    let table = fs::read(process.join("mountinfo")).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect()
}

/// The mount that is seen at `point`, which has no symbolic link in it.
pub fn on(point: &Path) -> Option<Mount> {
    let st_dev = point.symlink_metadata().ok()?.dev();
    all().into_iter().rfind(|mount| mount.point == point && mount.st_dev == st_dev)
}

/// The `admingid` of the mount whose files have this `st_dev`.
pub fn administrators(st_dev: u64) -> Option<u32> {
    all().into_iter().find(|mount| mount.st_dev == st_dev)?.administrators
}

/// The numbers of the block devices that show all of `file`.
pub fn devices_of(file: &Metadata) -> Vec<u64> {
    let whole_loops = loops::over(file).into_iter().filter(|device| device.bytes.start == 0);
    let mut devices: Vec<_> = whole_loops.map(|device| device.number).collect();
    devices.extend(file.file_type().is_block_device().then(|| file.rdev()));
    devices
}

/// The mounts of `file` that this process can see, the writable ones first.
pub fn of(file: &Metadata) -> Vec<Mount> {
    let (devices, mut mounts) = (devices_of(file), all());
    mounts.retain(|mount| devices.iter().any(|&device| mount.is_of(device)));
    mounts.sort_by_key(|mount| mount.is_read_only);
    mounts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_line_with_escapes_and_optional_fields() {
        let line = br"36 35 0:52 / /a\040b\134 ro,noatime shared:1 master:2 - sagafs /dev/vda rw,fileset=a,admingid=7";
        let wanted = Mount {
            point: r"/a b\".into(),
            st_dev: makedev(0, 52),
            is_sagafs: true,
            is_read_only: true,
            is_plain: true,
            fileset: Some("a".into()),
            administrators: Some(7),
            source: "/dev/vda".into(),
        };
        assert_eq!(Mount::parse(line), Some(wanted));
        assert_eq!(Mount::parse(b""), None);
    }
}
