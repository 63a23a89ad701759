//! A file as a device, for tests and benchmarks. It takes no lock, and discards nothing.

use sagafs_core::sys::hosted::BlockDevice;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

/// An open image or disk.
pub struct FileDevice {
    file: File,
    size: u64,
    flushes: bool,
}

impl FileDevice {
    /// The whole of `file`, at its present size.
    pub fn new(mut file: File) -> io::Result<Self> {
        // A disk's status has no size.
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size, flushes: true })
    }

    /// For an image that is thrown away: a flush does nothing.
    pub fn scratch(file: File) -> io::Result<Self> {
        Ok(Self { flushes: false, ..Self::new(file)? })
    }
}

impl BlockDevice for FileDevice {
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
        if self.flushes {
            self.file.sync_all()?;
        }
        Ok(())
    }
}
