// SPDX-License-Identifier: GPL-2.0

//! A sparse image in the host's memory, so that the times are the processor's.

use sagafs_testkit::FileDevice;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process;
use std::sync::Arc;

use anyhow::Result;
use rustix::fs::{memfd_create, MemfdFlags};
use sagafs_core::format::{Label, DEFAULT_CELL};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::sys::{Device, Shared};
use sagafs_core::{Aggregate, FormatOptions, OpenFileset, OpenOptions, Owner};

pub const OWNER: Owner = Owner { uid: 0, gid: 0, permissions: 0o755 };

pub struct Image(File);

impl Image {
    pub fn new(bytes: u64) -> Result<Self> {
        let file = File::from(memfd_create("image", MemfdFlags::CLOEXEC)?);
        file.set_len(bytes)?;
        Ok(Self(file))
    }

    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(File::options().read(true).write(true).open(path)?))
    }

    /// Where another process can open it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    pub fn device(&self) -> Result<Arc<dyn BlockDevice>> {
        Ok(Arc::new(FileDevice::scratch(self.0.try_clone()?)?))
    }

    pub fn format(&self) -> Result<()> {
        let (uuid, label) = ([1; 16], Label::default());
        let options = FormatOptions { uuid, cell: DEFAULT_CELL, label, root: OWNER };
        Ok(Aggregate::format(Device::new(self.device()?), &options)?)
    }

    /// Its caches are sized as on a machine with this much `memory`.
    pub fn mount(&self, memory: u64) -> Result<(Shared<Aggregate>, OpenFileset)> {
        let options = OpenOptions { memory_bytes: Some(memory), ..OpenOptions::default() };
        let aggregate = Aggregate::open(Device::new(self.device()?), &options)?;
        aggregate.start_writing()?;
        let root = OpenFileset::open(&aggregate, b"root")?;
        Ok((aggregate, root))
    }
}
