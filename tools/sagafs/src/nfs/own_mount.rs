//! The mount that an export makes when the fileset has none that is fit.

use super::{find_program, run, Changes};
use crate::disk::mounts;
use crate::holders::Holders;
use crate::text::{name::show, output};
use anyhow::{ensure, Context, Result};
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{move_mount, open_tree, unmount, MoveMountFlags, OpenTreeFlags, UnmountFlags};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const FOLDER: &str = "/srv/sagafs";

pub fn default_point(name: &str) -> PathBuf {
    Path::new(FOLDER).join(name)
}

/// What clients store must give nobody a privilege on the server. After a rename, the name could
/// lead them to another's files, and the id cannot.
pub fn options(name: &str, id: u64) -> String {
    format!("fileset={name},id={id:016x},nosuid,nodev")
}

/// Mounts a fileset on `point`, which it makes if need be. Returns that without symbolic
/// links.
pub fn make(source: &Path, options: &str, point: &Path, changes: &mut Changes) -> Result<PathBuf> {
    let missing: Vec<_> = point.ancestors().take_while(|folder| !folder.exists()).collect();
    for folder in missing.into_iter().rev().map(Path::to_owned) {
        fs::create_dir(&folder).with_context(|| format!("cannot make {}", show(&folder)))?;
        changes.on_failure(move || Ok(fs::remove_dir(folder)?));
    }
    let point = point.canonicalize()?;
    let is_empty = fs::read_dir(&point).is_ok_and(|mut entries| entries.next().is_none());
    ensure!(
        is_empty && mounts::on(&point).is_none(),
        "{} is in use; name an empty directory with --at",
        show(&point)
    );
    let mut mount = Command::new(find_program("mount").context("mount was not found")?);
    mount.args(["-t", "sagafs", "-o", options, "--source"]).arg(source);
    run(mount.arg("--target").arg(&point))?;
    let mounted = point.clone();
    changes.on_failure(move || detach(&mounted));
    Ok(point)
}

/// Takes an old mount off `point`, so that the fileset's new place or content can be put there.
/// Meanwhile the server makes its clients wait, because the export has the option `mountpoint`.
pub fn set_aside(point: &Path, changes: &mut Changes) -> Result<()> {
    if mounts::on(point).is_some_and(|mount| mount.is_sagafs) {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let (copy, point) = (open_tree(CWD, point, flags)?, point.to_owned());
        detach(&point)?;
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        changes.on_failure(move || Ok(move_mount(copy, "", CWD, point, flags)?));
    }
    Ok(())
}

/// Unmounts what is no longer exported.
pub fn remove(point: &Path) -> Result<()> {
    if mounts::on(point).is_some_and(|mount| mount.is_sagafs) {
        match unmount(point, UnmountFlags::NOFOLLOW) {
            Err(Errno::BUSY) => {
                let holders = Holders::of_mount(point);
                detach(point)?;
                let point = show(point);
                output::warn(format_args!(
                    "{point} stays in use until its open files are closed{holders}"
                ));
            }
            unmounted => unmounted.with_context(|| format!("cannot unmount {}", show(point)))?,
        }
    }
    if point.parent() == Some(Path::new(FOLDER)) {
        let _ = fs::remove_dir(point);
    }
    Ok(())
}

fn detach(point: &Path) -> Result<()> {
    let detached = unmount(point, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
    detached.with_context(|| format!("cannot unmount {}", show(point)))
}
