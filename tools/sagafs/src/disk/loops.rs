//! Finds the loop devices through which a file or a device can be reached.

use rustix::fs::makedev;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// What a file is, whichever of its names led to it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Identity {
    File { device: u64, inode: u64 },
    Device(u64),
}

impl Identity {
    fn of(file: &Metadata) -> Self {
        match file.file_type().is_block_device() {
            true => Self::Device(file.rdev()),
            false => Self::File { device: file.dev(), inode: file.ino() },
        }
    }
}

/// A loop device that is attached.
pub struct Loop {
    /// Its node in /dev.
    pub path: PathBuf,
    /// Its device number.
    pub number: u64,
    backing: Identity,
    bytes: Range<u64>,
}

impl Loop {
    fn read(name: &OsStr) -> Option<Self> {
        let folder = Path::new("/sys/block").join(name);
        let line = |file: &str| fs::read_to_string(folder.join(file)).ok();
        let number = |file: &str| line(file)?.trim().parse::<u64>().ok();
        let backing_path = fs::read(folder.join("loop/backing_file")).ok()?;
        let backing_path = OsStr::from_bytes(backing_path.strip_suffix(b"\n")?);
        let backing = Identity::of(&fs::metadata(backing_path).ok()?);
        let device = line("dev")?;
        let (major, minor) = device.trim().split_once(':')?;
        let start = number("loop/offset")?;
        Some(Self {
            path: Path::new("/dev").join(name),
            number: makedev(major.parse().ok()?, minor.parse().ok()?),
            backing,
            bytes: start..start.saturating_add(number("size")?.saturating_mul(512)),
        })
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.backing == other.backing
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }
}

/// The loop devices that `file` is behind and, if it is one itself, the others on the same bytes.
pub fn over(file: &Metadata) -> Vec<Loop> {
    let wanted = Identity::of(file);
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let (itself, mut others): (Vec<_>, Vec<_>) = devices
        .filter_map(|device| Loop::read(&device.file_name()))
        .partition(|device| Identity::Device(device.number) == wanted);
    others.retain(|other| other.backing == wanted || itself.iter().any(|own| own.overlaps(other)));
    others
}
