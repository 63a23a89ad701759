// SPDX-License-Identifier: GPL-2.0

//! What both filesystems can do, and their disks and mounts.

use std::ffi::CString;
use std::fs::{self, File};

use anyhow::{Context, Result};
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};

use super::SCRATCH;
use crate::system::{counters, run};

/// A filesystem with filesets, or the like. `top` is a mount of its default one. `create` and
/// `clone` are ioctls, since starting a program takes longer than they do.
pub trait Filesystem: Sync {
    fn name(&self) -> &'static str;
    /// What mkfs needs for usage to be counted for each fileset.
    fn quota_options(&self) -> &'static [&'static str];
    /// The mount option that names a fileset.
    fn fileset_option(&self) -> &'static str;
    fn create(&self, top: &Mount, names: &[String]) -> Result<()>;
    /// Makes a read-only clone for each pair of a source and a name.
    fn clone(&self, top: &Mount, pairs: &[(String, String)]) -> Result<()>;
    fn create_by_command(&self, top: &Mount, name: &str) -> Result<()>;
    fn clone_by_command(&self, top: &Mount, source: &str, name: &str) -> Result<()>;
    /// The output of the command that lists the filesets.
    fn list(&self, top: &Mount) -> Result<Vec<u8>>;
    /// An output that names the files which differ.
    fn diff(&self, top: &Mount, old: &str, new: &str) -> Result<Vec<u8>>;
    fn dump(&self, top: &Mount, name: &str, since: Option<&str>, file: &str) -> Result<()>;
    /// `name` is that of the clone which was dumped.
    fn restore(&self, top: &Mount, name: &str, file: &str) -> Result<()>;
}

pub struct Disk {
    pub filesystem: &'static dyn Filesystem,
    device: String,
}

impl Disk {
    pub fn new(filesystem: &'static dyn Filesystem, number: usize) -> Self {
        Self { filesystem, device: format!("/dev/vd{}", char::from(b'a' + number as u8)) }
    }

    pub fn format(&self, options: &[&str]) -> Result<()> {
        let program = format!("mkfs.{}", self.filesystem.name());
        run(&program, &[options, &["-q", "-f", &self.device]].concat()).map(drop)
    }

    /// Mounts a fileset, or the default one. After the last unmount nothing of a disk is cached.
    pub fn mount(&self, fileset: Option<&str>) -> Result<Mount> {
        let path = format!("{SCRATCH}{}/{}", self.device, fileset.unwrap_or("top"));
        fs::create_dir_all(&path)?;
        let option = fileset.map(|name| format!("{}={name}", self.filesystem.fileset_option()));
        let option = CString::new(option.unwrap_or_default())?;
        mount(&self.device, &path, self.filesystem.name(), MountFlags::NOATIME, &*option)
            .with_context(|| format!("cannot mount {path}"))?;
        Ok(Mount { path })
    }

    /// What `work` returns, and the bytes that it read from this disk.
    pub fn reading<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
        let before = counters(&self.device)?[1];
        Ok((work()?, (counters(&self.device)?[1] - before) as f64))
    }
}

/// Dropping it unmounts.
pub struct Mount {
    pub path: String,
}

impl Mount {
    pub fn join(&self, name: &str) -> String {
        format!("{}/{name}", self.path)
    }

    pub fn open(&self) -> Result<File> {
        Ok(File::open(&self.path)?)
    }

    pub fn sync(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(self.open()?)?)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // During the set-up, a program that the other thread starts can hold a file for a moment.
        // Going on after a failure would pass warm caches off as cold.
        unmount(&self.path, UnmountFlags::DETACH).expect("a mount could not be removed");
    }
}
