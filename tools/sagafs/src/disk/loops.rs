//! Finds the loop devices through which a file or a device can be reached.

use rustix::fs::makedev;
use rustix::ioctl::{ioctl, Getter, Opcode};
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

const LOOP_GET_STATUS64: Opcode = 0x4c05;
/// `struct loop_info64`. It starts with the backing file's `st_dev`, `st_ino` and `st_rdev`.
type LoopInfo = [u64; 29];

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

    /// Asks a loop device, which takes privilege. Unlike the path in sysfs, the answer holds when
    /// that name was deleted, or belongs to another mount namespace.
    fn behind(device: &Path) -> Option<Self> {
        let device = File::open(device).ok()?;
        // SAFETY: LOOP_GET_STATUS64 fills a `struct loop_info64`, which has the size of `LoopInfo`.
        let info = unsafe { ioctl(&device, Getter::<LOOP_GET_STATUS64, LoopInfo>::new()) };
        Some(match info.ok()? {
            [device, inode, 0, ..] => Self::File { device, inode },
            [_, _, number, ..] => Self::Device(number),
        })
    }
}

/// A loop device that is attached.
pub struct Loop {
    /// Its node in /dev.
    pub path: PathBuf,
    /// Its device number.
    pub number: u64,
    backing: Identity,
    /// The part of the backing file that it shows.
    pub bytes: Range<u64>,
}

impl Loop {
    fn read(name: &OsStr) -> Option<Self> {
        let folder = Path::new("/sys/block").join(name);
        let line = |file: &str| fs::read_to_string(folder.join(file)).ok();
        let number = |file: &str| line(file)?.trim().parse::<u64>().ok();
        let backing_path = fs::read(folder.join("loop/backing_file")).ok()?;
        let backing_path = OsStr::from_bytes(backing_path.strip_suffix(b"\n")?);
        let path = Path::new("/dev").join(name);
        let backing = Identity::behind(&path)
            .or_else(|| Some(Identity::of(&fs::metadata(backing_path).ok()?)))?;
        let device = line("dev")?;
        let (major, minor) = device.trim().split_once(':')?;
        let start = number("loop/offset")?;
        Some(Self {
            path,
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
