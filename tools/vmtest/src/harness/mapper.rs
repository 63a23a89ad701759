// SPDX-License-Identifier: GPL-2.0

//! A device-mapper device between the filesystem and its disk, by which a test makes the disk fail.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::ops::Range;

use super::{assert_errno, attempt, run, Errno, Filesystem, Outcome};

/// The name of the one such device.
pub const MAPPER_NAME: &str = "faulty";
pub const SECTOR: usize = 512;

pub struct Mapper {
    /// The filesystem, as it is reached through the mapper.
    pub filesystem: Filesystem,
    disk: &'static str,
    sectors: usize,
}

#[track_caller]
fn dmsetup(command: &str, args: &[&str]) {
    run("dmsetup", &[&["--noudevsync", command, MAPPER_NAME], args].concat());
}

impl Mapper {
    /// Maps the first `bytes` of a disk that is not mounted, with the target `target`.
    pub fn create(filesystem: &Filesystem, bytes: usize, target: &str) -> Self {
        if !std::path::Path::new("/sys/module/dm_log_writes").exists() {
            // This fails on the debug kernel, which has them built in.
            attempt("modprobe", &["--all", "dm-flakey", "dm-log-writes"]);
        }
        let sectors = bytes / SECTOR;
        dmsetup("create", &["--table", &format!("0 {sectors} {target}")]);
        let mapped = Filesystem { device: "/dev/dm-0", ..*filesystem };
        Self { filesystem: mapped, disk: filesystem.device, sectors }
    }

    /// Mounts the filesystem again, through a mapper that has no faults yet.
    pub fn insert(filesystem: &Filesystem) -> Outcome<Self> {
        filesystem.unmount();
        let bytes = File::open(filesystem.device)?.seek(SeekFrom::End(0))? as usize;
        let mapper = Self::create(filesystem, bytes, &format!("linear {} 0", filesystem.device));
        mapper.filesystem.mount();
        Ok(mapper)
    }

    /// Unmounts the filesystem, and leaves it so.
    pub fn remove(self) {
        self.filesystem.unmount();
        dmsetup("remove", &[]);
    }

    /// From now on the disk has these features of dm-flakey.
    pub fn fail(&self, features: &str) {
        let (sectors, disk, count) = (self.sectors, self.disk, features.split(' ').count());
        self.switch_to(&format!("0 {sectors} flakey {disk} 0 0 1000 {count} {features}"));
    }

    /// From now on these bytes can be neither read nor written. Flushes still work.
    pub fn fail_range(&self, bytes: Range<usize>) {
        let (start, end, disk) = (bytes.start / SECTOR, bytes.end / SECTOR, self.disk);
        let (bad, rest) = (end - start, self.sectors - end);
        self.switch_to(&format!(
            "0 {start} linear {disk} 0\n{start} {bad} error\n{end} {rest} linear {disk} {end}"
        ));
    }

    /// From now on flushes fail. They go to every target, and only the last sector has a faulty one.
    pub fn fail_flushes(&self) {
        let (last, disk) = (self.sectors - 1, self.disk);
        self.switch_to(&format!(
            "0 {last} linear {disk} 0\n{last} 1 flakey {disk} {last} 0 1000 1 error_writes"
        ));
    }

    pub fn delay_writes(&self, milliseconds: u32) {
        let (sectors, disk) = (self.sectors, self.disk);
        self.switch_to(&format!("0 {sectors} delay {disk} 0 0 {disk} 0 {milliseconds}"));
    }

    pub fn heal(&self) {
        self.switch_to(&format!("0 {} linear {} 0", self.sectors, self.disk));
    }

    /// Holds back every request until [`Self::resume`].
    pub fn suspend(&self) {
        dmsetup("suspend", &["--nolockfs"]);
    }

    /// Without `--nolockfs`, changing tables would sync the filesystem first.
    pub fn resume(&self) {
        dmsetup("resume", &["--nolockfs"]);
    }

    /// Puts a mark in the log of dm-log-writes.
    pub fn mark(&self, text: &str) {
        dmsetup("message", &["0", "mark", text]);
    }

    fn switch_to(&self, table: &str) {
        dmsetup("load", &["--table", table]);
        self.resume();
    }
}

/// Runs `work` and cuts the power, while what `work` returned is still open. Then mounts again.
pub fn until_power_cut<T>(filesystem: &Filesystem, work: impl FnOnce() -> Outcome<T>) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let still_open = work()?;
    mapper.fail("drop_writes");
    drop(still_open);
    fs::write("after the cut", "")?;
    mapper.remove();

    filesystem.mount();
    assert_errno(fs::metadata("after the cut"), Errno::NOENT);
    Ok(())
}
