// SPDX-License-Identifier: GPL-2.0

//! The shape of a VM: its disks, memory and processors, and how long it may run.

use std::str::FromStr;

use anyhow::{ensure, Context, Error, Result};
use clap::{Parser, ValueEnum};

use crate::setup::Kernel;

/// The guest's root follows the empty disks, and all must fit on one PCI bus with the other devices.
const MAX_DISKS: usize = 12;

/// The kernel, unpacked, and the programs of its boot do not fit in much less.
const MIN_MEMORY: Size = Size::mib(256);

#[derive(Parser)]
pub struct Machine {
    /// Sizes of the empty disks /dev/vda, /dev/vdb and so on, with spaces between them
    #[arg(long, default_value = "4G")]
    pub disks: Disks,
    /// How fast those disks are
    #[arg(long, value_enum, default_value_t = DiskProfile::Unthrottled)]
    pub disk_profile: DiskProfile,
    #[arg(long, default_value = "2G", value_parser = parse_memory)]
    pub memory: Size,
    /// Processors; the counted clock allows only one
    #[arg(long, default_value_t = 2, default_value_if("clock", "counted", "1"))]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    pub cpus: u8,
    #[arg(long, value_enum, default_value_t = Clock::Real)]
    pub clock: Clock,
    /// Seconds after which a guest that runs a script counts as hung
    #[arg(long, default_value_t = 1800, value_parser = clap::value_parser!(u32).range(1..))]
    pub timeout: u32,
    #[arg(long, value_enum, default_value_t = Kernel::Stock)]
    pub kernel: Kernel,
}

impl Default for Machine {
    fn default() -> Self {
        Self::parse_from(["vm"])
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Clock {
    /// The host's time
    Real,
    /// A nanosecond for each instruction, and the host's time only while the guest idles
    Counted,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum DiskProfile {
    /// As fast as the host's page cache
    Unthrottled,
    /// A basic cloud volume: 3,000 requests and 125 MiB a second
    Cloud,
}

impl DiskProfile {
    /// What to add to QEMU's `-drive` option.
    pub fn drive_options(self) -> &'static str {
        match self {
            Self::Unthrottled => "",
            Self::Cloud => {
                ",throttling.iops-total=3000,throttling.bps-total=131072000\
                 ,throttling.iops-size=262144"
            }
        }
    }
}

/// A number of bytes, written with a binary unit: `512M`, `4G`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Size(pub u64);

impl Size {
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub fn in_mib(self) -> u64 {
        self.0 >> 20
    }
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let upper = text.to_ascii_uppercase();
        [('K', 10), ('M', 20), ('G', 30), ('T', 40)]
            .into_iter()
            .find_map(|(unit, shift)| {
                upper.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(1 << shift)
            })
            .filter(|&bytes| bytes > 0)
            .map(Self)
            .with_context(|| format!("{text:?} is not a size such as 512M or 4G"))
    }
}

pub fn parse_memory(text: &str) -> Result<Size> {
    let size = text.parse()?;
    ensure!(size >= MIN_MEMORY, "the guest needs {}M or more to boot", MIN_MEMORY.in_mib());
    Ok(size)
}

#[derive(Clone)]
pub struct Disks(pub Vec<Size>);

impl FromStr for Disks {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let sizes = text.split_whitespace().map(str::parse).collect::<Result<Vec<_>>>()?;
        ensure!(sizes.len() <= MAX_DISKS, "a VM has room for {MAX_DISKS} disks");
        Ok(Self(sizes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counted_clock_brings_one_processor() {
        assert_eq!(Machine::parse_from(["vm", "--clock=counted"]).cpus, 1);
        assert_eq!(Machine::default().cpus, 2);
    }

    #[test]
    fn sizes_need_a_number_and_a_unit() {
        assert_eq!("4G 512m".parse::<Disks>().unwrap().0, [Size(4 << 30), Size(512 << 20)]);
        for bad in ["", "4", "G", "0G", "-1G", "1.5G", "4G,x", "99999999999T"] {
            assert!(bad.parse::<Size>().is_err(), "{bad:?} was accepted");
        }
    }
}
