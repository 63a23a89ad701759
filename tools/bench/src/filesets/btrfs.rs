// SPDX-License-Identifier: GPL-2.0

//! btrfs: subvolumes, snapshots, qgroups, send and receive.

use std::fs::File;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use rustix::ioctl::{ioctl, opcode, Opcode, Setter};

use super::disk::{Filesystem, Mount};
use crate::system::run;

/// `struct btrfs_ioctl_vol_args_v2`.
#[repr(C)]
struct Volume {
    source: i64,
    transaction: u64,
    flags: u64,
    unused: [u64; 4],
    name: [u8; 4040],
}

const SNAPSHOT: Opcode = opcode::write::<Volume>(0x94, 23);
const CREATE: Opcode = opcode::write::<Volume>(0x94, 24);
const READ_ONLY: u64 = 2;

/// Makes a subvolume in `dir`: an empty one, or a read-only snapshot of `source`.
fn make(dir: &File, name: &str, source: Option<&File>) -> Result<()> {
    let mut volume =
        Volume { source: 0, transaction: 0, flags: 0, unused: [0; 4], name: [0; 4040] };
    volume.name[..name.len()].copy_from_slice(name.as_bytes());
    let made = if let Some(source) = source {
        (volume.source, volume.flags) = (source.as_raw_fd().into(), READ_ONLY);
        // SAFETY: the ioctl reads a `Volume`, in which this flag makes nothing a pointer.
        unsafe { ioctl(dir, Setter::<SNAPSHOT, _>::new(volume)) }
    } else {
        // SAFETY: the ioctl reads a `Volume`, in which nothing is a pointer without flags.
        unsafe { ioctl(dir, Setter::<CREATE, _>::new(volume)) }
    };
    made.with_context(|| format!("cannot make the subvolume {name}"))
}

fn send(top: &Mount, name: &str, since: Option<&str>, options: &[&str]) -> Result<Vec<u8>> {
    let (subvolume, parent) = (top.join(name), since.map(|base| top.join(base)));
    let parent: Vec<_> = parent.iter().flat_map(|parent| ["-p", parent]).collect();
    run("btrfs", &[&["-q", "send", "--proto", "2"], options, &parent, &[&subvolume]].concat())
}

pub struct Btrfs;

impl Filesystem for Btrfs {
    fn name(&self) -> &'static str {
        "btrfs"
    }

    fn quota_options(&self) -> &'static [&'static str] {
        &["-O", "quota"]
    }

    fn fileset_option(&self) -> &'static str {
        "subvol"
    }

    fn create(&self, top: &Mount, names: &[String]) -> Result<()> {
        let dir = top.open()?;
        names.iter().try_for_each(|name| make(&dir, name, None))
    }

    fn clone(&self, top: &Mount, pairs: &[(String, String)]) -> Result<()> {
        let dir = top.open()?;
        pairs
            .iter()
            .try_for_each(|(source, name)| make(&dir, name, Some(&File::open(top.join(source))?)))
    }

    fn create_by_command(&self, top: &Mount, name: &str) -> Result<()> {
        run("btrfs", &["subvolume", "create", &top.join(name)]).map(drop)
    }

    fn clone_by_command(&self, top: &Mount, source: &str, name: &str) -> Result<()> {
        run("btrfs", &["subvolume", "snapshot", "-r", &top.join(source), &top.join(name)]).map(drop)
    }

    fn list(&self, top: &Mount) -> Result<Vec<u8>> {
        run("btrfs", &["subvolume", "list", &top.path])
    }

    fn diff(&self, top: &Mount, old: &str, new: &str) -> Result<Vec<u8>> {
        send(top, new, Some(old), &["--no-data"])
    }

    fn dump(&self, top: &Mount, name: &str, since: Option<&str>, file: &str) -> Result<()> {
        send(top, name, since, &["-f", file]).map(drop)
    }

    fn restore(&self, top: &Mount, _: &str, file: &str) -> Result<()> {
        run("btrfs", &["-q", "receive", "-f", file, &top.path]).map(drop)
    }
}
