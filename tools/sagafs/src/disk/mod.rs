//! A block device or an image file, held so that nothing else changes it meanwhile.
//!
//! A device is opened with `O_EXCL`, which the kernel refuses while it is mounted or claimed. An
//! image is locked. A loop device neither claims nor locks what is behind it, so those are looked
//! for separately.

mod loops;
pub mod mounts;
pub mod signatures;

use crate::holders::Holders;
use crate::host;
use crate::text::name::show;
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{self, Advice, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, opcode, NoArg, Opcode};
use sagafs_core::format::{BLOCK_BYTES, SEGMENT_BLOCKS};
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::sys::Shared;
use sagafs_core::volume::{check_owner, read_superblock};
use sagafs_core::{Aggregate, Error, OpenOptions};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::sync::Arc;

/// The unit in which an aggregate's size is counted, and in which the tools copy data.
pub const SEGMENT_BYTES: u64 = SEGMENT_BLOCKS * BLOCK_BYTES;
const BLKRRPART: Opcode = opcode::none(0x12, 95);

/// What a disk is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// The descriptor is read-only, so no fault above it can write.
    Read,
    Write,
}

/// An open device or image. Clones share the descriptor and its lock.
#[derive(Clone)]
pub struct Disk {
    file: Arc<File>,
    size: u64,
    is_image: bool,
}

impl Disk {
    /// Opens `path`, unless it is mounted or in use.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let name = show(path);
        let found = find(path)?;
        let is_image = found.is_file();
        let holders = || Holders::of_disk(&found);
        if let Some(mounts::Mount { point, .. }) = mounts::of(&found).first() {
            bail!(
                "{name} is mounted on {}; unmount it first{}",
                show(point),
                holders().besides(point)
            );
        }
        let mut flags = OFlags::CLOEXEC;
        flags |= if access == Access::Write { OFlags::RDWR } else { OFlags::RDONLY };
        flags.set(OFlags::EXCL, !is_image);
        let file = File::from(match fs::open(path, flags, Mode::empty()) {
            Err(Errno::BUSY) => bail!(
                "{name} is in use (by a mount, swap, LVM, RAID or a program); release it first{}",
                holders()
            ),
            Err(Errno::ACCESS) if !is_image => bail!("no permission to open {name}; use sudo"),
            opened => opened.with_context(|| format!("cannot open {name}"))?,
        });
        if is_image {
            lock(&file, access, &name)?;
        } else {
            // A mounted filesystem writes past the device's cache, which may so be out of date.
            let _ = fs::fadvise(&file, 0, None, Advice::DontNeed);
        }
        if let Some(device) = loops::over(&file.metadata()?).first() {
            let device = show(&device.path);
            bail!(
                "{name} is in use by {device}; unmount that and run `losetup -d {device}`{}",
                holders()
            );
        }
        let size = (&file).seek(SeekFrom::End(0))?;
        Ok(Self { file: Arc::new(file), size, is_image })
    }

    /// Opens `path` for reading, even if it is in use, and so may change meanwhile.
    pub fn glance_at(path: &Path) -> Result<Self> {
        let is_image = find(path)?.is_file();
        let file = File::open(path).with_context(|| format!("cannot open {}", show(path)))?;
        if !is_image {
            let _ = fs::fadvise(&file, 0, None, Advice::DontNeed);
        }
        let size = (&file).seek(SeekFrom::End(0))?;
        Ok(Self { file: Arc::new(file), size, is_image })
    }

    /// Whether it is a regular file.
    pub fn is_image(&self) -> bool {
        self.is_image
    }

    /// The device and inode of the open file.
    pub fn identity(&self) -> io::Result<host::Identity> {
        Ok(host::Identity::of(&fs::fstat(&self.file)?))
    }

    /// Sets the length of an image, or uses only the start of a device.
    pub fn resize(&mut self, size: u64) -> io::Result<()> {
        if self.is_image {
            self.file.set_len(size)?;
        }
        self.size = size;
        Ok(())
    }

    /// Opens the aggregate, which `path` leads to, for reading. It recovers in memory.
    pub fn aggregate(&self, path: &Path) -> Result<Shared<Aggregate>> {
        let name = show(path);
        match Aggregate::open(self.device(), &OpenOptions::default()) {
            Ok(aggregate) => Ok(aggregate),
            Err(Error::NotSagafs | Error::Foreign(_) | Error::Wiped) => {
                Err(self.not_an_aggregate(path))
            }
            Err(error) if error.is_damage() => bail!("{name}: {error}; run fsck.sagafs on it"),
            Err(error) => bail!("{name}: {error}"),
        }
    }

    /// Why the disk, which `path` leads to, holds no aggregate.
    pub fn not_an_aggregate(&self, path: &Path) -> anyhow::Error {
        let name = show(path);
        self.refuse_foreign(path).err().unwrap_or_else(|| {
            anyhow!("{name} is not a sagafs aggregate; if it was one, run fsck.sagafs on it")
        })
    }

    /// Fails if the disk was wiped, or something else was made on it. Either can leave most of an
    /// aggregate readable.
    pub fn refuse_foreign(&self, path: &Path) -> Result<()> {
        match signatures::identify(self) {
            Ok(Some(signatures::SAGAFS)) | Err(_) => Ok(()),
            Ok(Some(found)) => bail!("{} is {}", show(path), Error::Foreign(found)),
            Ok(None) if self.is_wiped_aggregate() => bail!("{} is {}", show(path), Error::Wiped),
            Ok(None) => Ok(()),
        }
    }

    fn is_wiped_aggregate(&self) -> bool {
        let device = self.device();
        check_owner(&device) == Err(Error::Wiped) && read_superblock(&device, true).is_ok()
    }

    /// Has the kernel forget the partitions of a device whose table is gone.
    pub fn reread_partitions(&self) {
        if !self.is_image {
            // SAFETY: BLKRRPART takes no argument. It fails harmlessly on what has no partitions.
            let _ = unsafe { ioctl(&self.file, NoArg::<BLKRRPART>::new()) };
        }
    }

    /// The disk, as the core takes it.
    pub fn device(&self) -> Device {
        Device::new(Arc::new(self.clone()))
    }
}

/// Whether `path` is a block device, or a file with an aggregate in it.
pub fn is_disk(path: &Path) -> bool {
    let is_image = || File::open(path).is_ok_and(|file| signatures::holds_sagafs(&file));
    path.metadata()
        .is_ok_and(|found| found.file_type().is_block_device() || (found.is_file() && is_image()))
}

fn find(path: &Path) -> Result<std::fs::Metadata> {
    let found = path.metadata().with_context(|| format!("cannot open {}", show(path)))?;
    if !found.is_file() && !found.file_type().is_block_device() {
        bail!("{} is neither a block device nor an image file", show(path));
    }
    Ok(found)
}

fn lock(file: &File, access: Access, name: &str) -> Result<()> {
    let operation = match access {
        Access::Read => FlockOperation::NonBlockingLockShared,
        Access::Write => FlockOperation::NonBlockingLockExclusive,
    };
    match fs::flock(file, operation) {
        Err(Errno::WOULDBLOCK) => {
            let holders = Holders::of_disk(&file.metadata()?);
            bail!("{name} is in use by another program; wait for it to end{holders}")
        }
        locked => locked.with_context(|| format!("cannot lock {name}")),
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
