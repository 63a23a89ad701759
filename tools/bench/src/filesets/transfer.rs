// SPDX-License-Identifier: GPL-2.0

//! A full dump from a cold disk to memory, and its restore to an empty disk.
//!
//! btrfs runs without qgroups here, which would slow it.

use std::fs;

use anyhow::Result;

use super::content::{Content, SMALL};
use super::{disk, prepare, turns, DUMP};
use crate::report::{Report, Samples, Target, MILLISECONDS};
use crate::system::{mib_in, timed};

const LARGE: usize = 8 << 20;
const FILESET: &str = "source";
const CLONE: &str = "sent";

pub fn measure(report: &mut Report, percent: usize, rounds: usize) -> Result<()> {
    // The dump must fit in a quarter of the memory.
    let room = ((mib_in("/proc/meminfo", "MemTotal:")? as usize) << 20) / 4;
    let large_files = (32 * percent).div_ceil(100).min(room / LARGE);
    for content in [Content::new(100 * percent, SMALL), Content::new(large_files, LARGE..=LARGE)] {
        report.section(&format!("All of {} files ({} MiB)", content.count(), content.size() >> 20));
        prepare(|column| populate(column, &content))?;
        let mut times: [Samples; 2] = Default::default();
        for round in 0..rounds {
            for column in turns(round, 2) {
                times[0][column].push(dump(column)?);
                times[1][column].push(restore(column)?);
            }
        }
        prepare(|column| content.verify(&disk(column, 1).mount(Some(CLONE))?))?;

        for (name, times) in ["dump or send", "restore or receive"].into_iter().zip(&times) {
            let [ours, theirs] = report.medians(name, MILLISECONDS, times);
            report.target("times btrfs's", [ours / theirs, f64::NAN], Target::Under(1.0));
        }
    }
    Ok(())
}

fn populate(column: usize, content: &Content) -> Result<()> {
    let disk = disk(column, 0);
    disk.format(&[])?;
    let top = disk.mount(None)?;
    disk.filesystem.create(&top, &[FILESET.into()])?;
    content.write(&disk.mount(Some(FILESET))?, || Ok(()))?;
    disk.filesystem.clone(&top, &[(FILESET.into(), CLONE.into())])
}

fn dump(column: usize) -> Result<f64> {
    let disk = disk(column, 0);
    let top = disk.mount(None)?;
    Ok(timed(|| disk.filesystem.dump(&top, CLONE, None, DUMP))?.1)
}

fn restore(column: usize) -> Result<f64> {
    let disk = disk(column, 1);
    disk.format(&[])?;
    let top = disk.mount(None)?;
    let ((), seconds) =
        timed(|| disk.filesystem.restore(&top, CLONE, DUMP).and_then(|()| top.sync()))?;
    fs::remove_file(DUMP)?;
    Ok(seconds)
}
