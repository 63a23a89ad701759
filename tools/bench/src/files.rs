// SPDX-License-Identifier: GPL-2.0

//! The parts in which filesystems take turns at the same workloads.
//!
//! Each measurement is a line on standard output, with tabs between the filesystem, the workload,
//! seconds, processor seconds, read requests, bytes read, write requests, bytes written and flushes.

use std::{env, fs};

use anyhow::{bail, Context, Result};

use crate::ageing;
use crate::system::{busy_seconds, counters, drop_caches, run, timed};
use crate::workloads::{self, Data, Work, Workload};

const MOUNT_POINT: &str = "/mnt";
/// The name of a turn that uses the disk with no filesystem.
const RAW: &str = "raw";

pub struct Volume<'a> {
    pub filesystem: &'a str,
    pub device: String,
}

/// Formats the first disk for each turn.
pub fn on_fresh(turns: &[&str], workloads: &[&[Workload]]) -> Result<()> {
    let data = Data::generate()?;
    for &filesystem in turns {
        let volume = Volume { filesystem, device: "/dev/vda".into() };
        if filesystem == RAW {
            run("blkdiscard", &["--force", &volume.device])?;
            volume.measure(&data, workloads::RAW)?;
        } else {
            volume.format()?;
            volume.mounted(|| workloads.iter().try_for_each(|it| volume.measure(&data, it)))?;
        }
    }
    Ok(())
}

/// Gives each filesystem a disk, which it ages once. Each group of workloads has a directory, which
/// is removed after it, so that the next finds the same room.
pub fn on_aged(turns: &[&str], groups: &[&[&[Workload]]]) -> Result<()> {
    let (data, mut seen, mut given_up) = (Data::generate()?, Vec::new(), Vec::new());
    for &filesystem in turns {
        if given_up.contains(&filesystem) {
            continue;
        }
        let is_new = !seen.contains(&filesystem);
        seen.extend(is_new.then_some(filesystem));
        let letter = ('a'..='z').zip(&seen).find(|(_, &it)| it == filesystem).context("no disk")?.0;
        let volume = Volume { filesystem, device: format!("/dev/vd{letter}") };
        if is_new {
            volume.format()?;
        }
        let outcome = volume.mounted(|| {
            if is_new {
                eprintln!("{filesystem}: ageing");
                ageing::age(&data)?;
            }
            groups.iter().try_for_each(|group| {
                fs::create_dir("work")?;
                env::set_current_dir("work")?;
                group.iter().try_for_each(|workloads| volume.measure(&data, workloads))?;
                env::set_current_dir(MOUNT_POINT)?;
                Ok(fs::remove_dir_all("work")?)
            })
        });
        match outcome {
            // A peer can run out of space that it has not yet cleaned, and then has no more
            // figures. Without ext4's there would be no ratios.
            Err(error) if !["sagafs", "ext4"].contains(&filesystem) => {
                eprintln!("\n{filesystem} drops out: {error:#}");
                given_up.push(filesystem);
            }
            outcome => outcome?,
        }
    }
    Ok(())
}

impl Volume<'_> {
    /// Discards the whole disk first, so that every turn finds it the same.
    pub fn format(&self) -> Result<()> {
        run("blkdiscard", &["--force", &self.device]).and_then(|_| self.make())
    }

    /// Discards only the start, which is quick on a disk of any size.
    pub fn wipe(&self) -> Result<()> {
        run("blkdiscard", &["--force", "--length", "1G", &self.device]).map(drop)
    }

    /// Each mkfs has its defaults, except that ext4 does now what it would do during the workloads.
    pub fn make(&self) -> Result<()> {
        let options: &[&str] = match self.filesystem {
            "ext4" => &["-E", "lazy_itable_init=0,lazy_journal_init=0"],
            "sagafs" | "xfs" | "btrfs" | "f2fs" | "nilfs2" => &[],
            other => bail!("the benchmark does not know the filesystem {other:?}"),
        };
        run(&format!("mkfs.{}", self.filesystem), &[options, &["-q", &self.device]].concat())?;
        Ok(())
    }

    /// Runs `work` in the root of the filesystem.
    pub fn mounted<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        run("mount", &["-t", self.filesystem, "-o", "noatime", &self.device, MOUNT_POINT])?;
        env::set_current_dir(MOUNT_POINT)?;
        let outcome = work();
        env::set_current_dir("/")?;
        run("umount", &[MOUNT_POINT]).and(outcome)
    }

    fn measure(&self, data: &Data, workloads: &[Workload]) -> Result<()> {
        eprint!("{}:", self.filesystem);
        for (name, work) in workloads {
            eprint!(" {name}");
            let figures = self.figures(data, work).with_context(|| format!("{name} failed"))?;
            if let Some(figures) = figures {
                println!("{}\t{name}\t{figures}", self.filesystem);
            }
        }
        eprintln!();
        Ok(())
    }

    fn figures(&self, data: &Data, work: &Work) -> Result<Option<String>> {
        let work = match *work {
            Work::Unmeasured(work) => return work(data).map(|()| None),
            Work::Timed(work) => &move || timed(|| work(data)).map(|((), seconds)| seconds),
            Work::SelfTimed(work) => &(move || work(data)) as &dyn Fn() -> Result<f64>,
        };
        drop_caches()?;
        let (before, busy_before) = (counters(&self.device)?, busy_seconds()?);
        let seconds = work()?;
        let (after, busy) = (counters(&self.device)?, busy_seconds()? - busy_before);
        let counts =
            after.iter().zip(before).map(|(after, before)| format!("\t{}", after - before));
        Ok(Some(format!("{seconds:.4}\t{busy:.2}{}", counts.collect::<String>())))
    }
}
