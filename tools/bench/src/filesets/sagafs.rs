// SPDX-License-Identifier: GPL-2.0

//! sagafs: its ioctls and commands.

use anyhow::{Context, Result};
use sagafs_core::format::Role;

use super::disk::{Filesystem, Mount};
use crate::system::run;
use crate::uapi;

/// Applies an operation for each of `subjects`, in as few calls as it can.
fn administer<T>(
    top: &Mount,
    subjects: &[T],
    fill: impl Fn(&T, &mut uapi::Operation),
) -> Result<()> {
    let dir = top.open()?;
    for batch in subjects.chunks(uapi::OPERATIONS_MAX as usize) {
        let (answer, outcome) = uapi::administer(&dir, batch, &fill);
        outcome.with_context(|| String::from_utf8_lossy(&answer.reason).replace('\0', ""))?;
    }
    Ok(())
}

fn set(field: &mut [u8], name: &str) {
    field[..name.len()].copy_from_slice(name.as_bytes());
}

/// Takes a checkpoint, by asking the cleaner for no segments.
pub fn checkpoint(top: &Mount) -> Result<()> {
    Ok(uapi::call(top.open()?, |_: &mut uapi::Clean| ()).map(drop)?)
}

/// Runs the cleaner to its end. Returns the blocks that it moved, and all that are live.
pub fn clean(top: &Mount) -> Result<(u64, u64)> {
    let status = || anyhow::Ok(uapi::call(top.open()?, |_: &mut uapi::Status| ())?);
    let before = status()?;
    run("sagafs", &["clean", &top.path])?;
    let after = status()?;
    Ok((after.moved_blocks - before.moved_blocks, after.live_blocks))
}

pub struct Sagafs;

impl Filesystem for Sagafs {
    fn name(&self) -> &'static str {
        "sagafs"
    }

    fn quota_options(&self) -> &'static [&'static str] {
        &[]
    }

    fn fileset_option(&self) -> &'static str {
        "fileset"
    }

    fn create(&self, top: &Mount, names: &[String]) -> Result<()> {
        administer(top, names, |name, out| {
            (out.kind, out.permissions) = (uapi::OP_CREATE, 0o755);
            set(&mut out.name, name);
        })
    }

    fn clone(&self, top: &Mount, pairs: &[(String, String)]) -> Result<()> {
        administer(top, pairs, |(source, name), out| {
            (out.kind, out.role) = (uapi::OP_CLONE, Role::Clone as u64);
            set(&mut out.name, source);
            set(&mut out.other, name);
        })
    }

    fn create_by_command(&self, top: &Mount, name: &str) -> Result<()> {
        run("sagafs", &["create", &top.path, name]).map(drop)
    }

    fn clone_by_command(&self, top: &Mount, source: &str, name: &str) -> Result<()> {
        run("sagafs", &["clone", &top.path, source, name]).map(drop)
    }

    fn list(&self, top: &Mount) -> Result<Vec<u8>> {
        run("sagafs", &["list", &top.path])
    }

    fn diff(&self, top: &Mount, old: &str, new: &str) -> Result<Vec<u8>> {
        run("sagafs", &["diff", &top.path, old, new])
    }

    fn dump(&self, top: &Mount, name: &str, since: Option<&str>, file: &str) -> Result<()> {
        let since: Vec<_> = since.into_iter().flat_map(|base| ["--since", base]).collect();
        run("sagafs", &[&["dump", &top.path, name, "-o", file], &since[..]].concat()).map(drop)
    }

    fn restore(&self, top: &Mount, name: &str, file: &str) -> Result<()> {
        run("sagafs", &["restore", &top.path, name, "-i", file]).map(drop)
    }
}
