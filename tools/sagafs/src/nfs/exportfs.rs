//! The running server's exports. Only the lines of one table are ever touched: `exportfs -r` would
//! drop what others exported by hand, and fail for the faults of their files.

use super::table::{Line, Table};
use super::{find_program, run, Changes};
use anyhow::{Context, Result};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

#[derive(Clone)]
pub struct Exportfs(PathBuf);

impl Exportfs {
    pub fn find() -> Result<Self> {
        let missing =
            "exportfs was not found; install the NFS server (nfs-kernel-server, nfs-utils)";
        find_program("exportfs").map(Self).context(missing)
    }

    /// Puts `new` in the place of `old`, in the file and in the server. The file always has all that
    /// the server has, so a run that is killed leaves nothing that the next cannot find.
    pub fn replace(
        &self,
        id: u64,
        old: Option<&Table>,
        new: Option<&Table>,
        changes: &mut Changes,
    ) -> Result<()> {
        let [old_lines, new_lines] = [old, new].map(|it| it.map_or(vec![], |it| it.lines.clone()));
        let (dropped, added) = (lacking(&old_lines, &new_lines), lacking(&new_lines, &old_lines));
        let exportfs = self.clone();
        changes.on_failure(move || exportfs.add(&old_lines));
        self.remove(&dropped)?;
        changes.write(&Table::file_of(id), new.map(Table::text).as_ref().map(String::as_bytes))?;
        let exportfs = self.clone();
        changes.on_failure(move || exportfs.remove(&added));
        self.add(&new_lines)
    }

    fn add(&self, lines: &[Line]) -> Result<()> {
        lines.chunk_by(|a, b| a.options == b.options).try_for_each(|alike| {
            let mut exportfs = Command::new(&self.0);
            run(exportfs.args(["-i", "-o", &alike[0].options]).args(alike.iter().map(argument)))
        })
    }

    fn remove(&self, lines: &[Line]) -> Result<()> {
        lines.iter().try_for_each(|line| {
            match run(Command::new(&self.0).arg("-u").arg(argument(line))) {
                // A server that was stopped has no exports.
                Err(error) if error.to_string().contains("Could not find") => Ok(()),
                removed => removed,
            }
        })
    }
}

/// Those of `lines` whose directory and client are not among `others`.
fn lacking(lines: &[Line], others: &[Line]) -> Vec<Line> {
    let is_among =
        |line: &Line| others.iter().any(|it| it.client == line.client && it.path == line.path);
    lines.iter().filter(|line| !is_among(line)).cloned().collect()
}

fn argument(line: &Line) -> OsString {
    let mut argument = OsString::from(line.client.argument() + ":");
    argument.push(&line.path);
    argument
}

pub fn is_server_running() -> bool {
    std::fs::read_to_string("/proc/fs/nfsd/threads").is_ok_and(|threads| threads.trim() != "0")
}
