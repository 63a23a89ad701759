//! Exports of filesets for the kernel's NFS server.
//!
//! An export is a file in /etc/exports.d, its lines in the running server, and a mount of the
//! fileset: the administrator's if one is fit, and else one of its own, which is in /etc/fstab.

pub mod client;
pub mod exportfs;
pub mod fstab;
pub mod own_mount;
pub mod reach;
pub mod table;

use crate::replacement::Replacement;
use crate::text::{name::show, output};
use anyhow::{bail, Context, Result};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Changes that are taken back, the last first, unless all of them succeed.
#[derive(Default)]
pub struct Changes(Vec<Box<dyn FnOnce() -> Result<()>>>);

impl Changes {
    pub fn on_failure(&mut self, undo: impl FnOnce() -> Result<()> + 'static) {
        self.0.push(Box::new(undo));
    }

    /// Gives the file at `path` a new content, or removes it, in one step.
    pub fn write(&mut self, path: &Path, content: Option<&[u8]>) -> Result<()> {
        let (old, path) = (read(path)?, path.to_owned());
        if old.as_deref() != content {
            write(&path, content)?;
            self.on_failure(move || write(&path, old.as_deref()));
        }
        Ok(())
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        for undo in self.0.drain(..).rev() {
            if let Err(error) = undo() {
                output::warn(format_args!("a change could not be taken back: {error:#}"));
            }
        }
    }
}

/// The content of a file that need not exist.
fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        content => content.map(Some).with_context(|| format!("cannot read {}", show(path))),
    }
}

fn write(path: &Path, content: Option<&[u8]>) -> Result<()> {
    let replace = |content| -> io::Result<()> {
        let mode = path.metadata().map_or(Permissions::from_mode(0o644), |old| old.permissions());
        let new = Replacement::of(path)?;
        new.file().set_permissions(mode)?;
        new.file().write_all(content)?;
        match new.commit() {
            // It is a mount of one file, as containers have, and nothing can take its place.
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                let mut file = fs::File::options().write(true).open(path)?;
                file.write_all(content)?;
                file.set_len(content.len() as u64)?;
                file.sync_all()
            }
            committed => committed,
        }
    };
    let written = content.map_or_else(|| fs::remove_file(path), replace);
    written.with_context(|| format!("cannot change {}", show(path)))
}

/// `path` as a word of fstab(5) or exports(5), which read a backslash and three octal digits alike.
fn word(path: &Path) -> String {
    let spell = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/._-+@:=".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("\\{byte:03o}"),
    };
    path.as_os_str().as_bytes().iter().map(spell).collect()
}

/// Finds one of the system's programs, also if the PATH is that of an ordinary user.
fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    folders.map(|folder| folder.join(name)).find(|file| file.is_absolute() && file.is_file())
}

/// Runs a program. If it fails, the error is what it said, on one line.
fn run(command: &mut Command) -> Result<()> {
    let name = show(Path::new(command.get_program()));
    let ran = command.stdin(Stdio::null()).env("LC_ALL", "C").output();
    let ran = ran.with_context(|| format!("cannot start {name}"))?;
    let said = String::from_utf8_lossy(&ran.stderr);
    let said = said.split_whitespace().collect::<Vec<_>>().join(" ");
    match (ran.status.success(), said.is_empty()) {
        (true, _) => Ok(()),
        (false, true) => bail!("{name} failed ({})", ran.status),
        (false, false) => bail!(crate::text::name::escape(said.as_bytes())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_are_taken_back_unless_kept() {
        let folder = tempfile::tempdir().unwrap();
        let paths = ["changed", "removed", "made"].map(|name| folder.path().join(name));
        paths[..2].iter().for_each(|path| fs::write(path, "old").unwrap());
        fs::set_permissions(&paths[0], Permissions::from_mode(0o640)).unwrap();
        let change = || {
            let mut changes = Changes::default();
            for (path, content) in paths.iter().zip([Some(&b"new"[..]), None, Some(b"new")]) {
                changes.write(path, content).unwrap();
            }
            changes
        };
        let state = || paths.each_ref().map(|path| fs::read_to_string(path).unwrap_or("-".into()));
        drop(change());
        assert_eq!(state(), ["old", "old", "-"]);
        change().keep();
        assert_eq!(state(), ["new", "-", "new"]);
        assert_eq!(paths[0].metadata().unwrap().permissions().mode() & 0o777, 0o640);
    }
}
