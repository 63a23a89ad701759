//! A block device or an image file, held so that nothing else changes it meanwhile.
//!
//! A device is opened with `O_EXCL`, which the kernel refuses while it is mounted or claimed. An
//! image is locked. A loop device neither claims nor locks what is behind it, so those are looked
//! for separately.

pub mod loops;
pub mod signatures;

use crate::text::name::show;
use anyhow::{bail, Context, Result};
use rustix::fs::{self, Advice, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use sagafs_core::sys::hosted::{BlockDevice, Device};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::sync::Arc;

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
        let found = path.metadata().with_context(|| format!("cannot open {name}"))?;
        let is_image = found.is_file();
        if !is_image && !found.file_type().is_block_device() {
            bail!("{name} is neither a block device nor an image file");
        }
        let mut flags = OFlags::CLOEXEC;
        flags |= if access == Access::Write { OFlags::RDWR } else { OFlags::RDONLY };
        flags.set(OFlags::EXCL, !is_image);
        let file = File::from(match fs::open(path, flags, Mode::empty()) {
            Err(Errno::BUSY) => bail!("{name} is mounted or in use; unmount or release it first"),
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
            bail!("{name} is in use by {device}; unmount that and run `losetup -d {device}`");
        }
        let size = (&file).seek(SeekFrom::End(0))?;
        Ok(Self { file: Arc::new(file), size, is_image })
    }

    /// Whether it is a regular file.
    pub fn is_image(&self) -> bool {
        self.is_image
    }

    /// Sets the length of an image, or uses only the start of a device.
    pub fn resize(&mut self, size: u64) -> io::Result<()> {
        if self.is_image {
            self.file.set_len(size)?;
        }
        self.size = size;
        Ok(())
    }

    /// The disk, as the core takes it.
    pub fn device(&self) -> Device {
        Device::new(Arc::new(self.clone()))
    }
}

fn lock(file: &File, access: Access, name: &str) -> Result<()> {
    let operation = match access {
        Access::Read => FlockOperation::NonBlockingLockShared,
        Access::Write => FlockOperation::NonBlockingLockExclusive,
    };
    match fs::flock(file, operation) {
        Err(Errno::WOULDBLOCK) => bail!("{name} is in use by another program; wait for it to end"),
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
