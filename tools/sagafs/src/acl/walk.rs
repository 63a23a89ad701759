//! Visiting all that is under a directory, but no symbolic link and no mount point.

use super::object::Object;
use crate::host::Cursor;
use anyhow::{Context, Result};
use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;
use std::os::fd::OwnedFd;
use std::path::Path;

/// Gives `visit` each object under `top`, which is at `path`, or the failure to reach it. A
/// directory comes after what it holds, so that its new ACL cannot shut the walk out.
pub fn below(
    path: &Path,
    top: &Object,
    visit: &mut dyn FnMut(Result<Object>) -> Result<()>,
) -> Result<()> {
    let unlisted = |name: &str| format!("cannot list {name}");
    let mut cursor = match Cursor::at(path).with_context(|| unlisted(&top.name)) {
        Ok(cursor) => cursor,
        Err(error) => return visit(Err(error)),
    };
    let mut pending = Vec::new();
    let mut has_entered = true;
    loop {
        if std::mem::take(&mut has_entered) {
            let listed = names(&cursor).with_context(|| unlisted(&cursor.show(b"")));
            pending.push(listed.or_else(|error| visit(Err(error)).map(|()| Vec::new()))?);
        }
        let Some(name) = pending.last_mut().and_then(Vec::pop) else {
            pending.pop();
            if pending.is_empty() {
                return Ok(());
            }
            let shown = cursor.show(b"");
            let left = cursor.leave().with_context(|| format!("cannot leave {shown}"))?;
            visit(Object::new(left, shown, top.local_cell))?;
            continue;
        };
        let shown = cursor.show(&name);
        let found = match hold(&cursor, &name) {
            Ok(Some(file)) => Object::new(file, shown.clone(), top.local_cell),
            Ok(None) | Err(Errno::NOENT) => continue,
            Err(errno) => Err(errno).with_context(|| format!("cannot open {shown}")),
        };
        if found.as_ref().is_ok_and(Object::is_directory) {
            match cursor.enter(&name).with_context(|| unlisted(&shown)) {
                Ok(()) => has_entered = true,
                Err(error) => visit(Err(error))?,
            }
        }
        if !has_entered {
            visit(found)?;
        }
    }
}

/// In reverse order, to be taken from the end.
fn names(cursor: &Cursor) -> rustix::io::Result<Vec<Vec<u8>>> {
    let entries = Dir::read_from(cursor.dir())?.map(|it| Ok(it?.file_name().to_bytes().to_vec()));
    let mut names = entries.collect::<rustix::io::Result<Vec<_>>>()?;
    names.retain(|name| name != b"." && name != b"..");
    names.sort_by(|a, b| b.cmp(a));
    Ok(names)
}

/// The entry `name`, unless it leads out of the tree.
fn hold(cursor: &Cursor, name: &[u8]) -> rustix::io::Result<Option<OwnedFd>> {
    let leads_out = |status: fs::Statx| {
        let mounts = StatxAttributes::MOUNT_ROOT | StatxAttributes::AUTOMOUNT;
        FileType::from_raw_mode(status.stx_mode.into()) == FileType::Symlink
            || status.stx_attributes.intersects(mounts)
    };
    // To open a mount point mounts its fileset, or fails.
    let look = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    if leads_out(fs::statx(cursor.dir(), name, look, StatxFlags::TYPE)?) {
        return Ok(None);
    }
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = fs::openat(cursor.dir(), name, flags, Mode::empty())?;
    let status = fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::TYPE)?;
    Ok((!leads_out(status)).then_some(file))
}
