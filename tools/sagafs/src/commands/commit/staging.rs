// SPDX-License-Identifier: GPL-2.0

//! Turning a staging tree into moves, and clearing away what they leave of it.

use super::removal::{check_removable, joined, remove, remove_tree};
use crate::backend::{Condition, Move, SagaFile};
use crate::host::{entries, open_beneath};
use crate::text::name::escape;
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{self, AtFlags, FileType, OFlags, Stat};
use rustix::io::Errno;
use sagafs_core::format::MOVES_MAX;
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;

/// A commit unlinks no directory. One that is to go is moved to the top of the staging tree, under
/// a name that starts so, and removed from there afterwards, or by the next commit.
const WITHDRAWN: &[u8] = b".sagafs-removed.";

#[derive(Default)]
pub struct Plan {
    pub moves: Vec<(Move, Option<Condition>)>,
    /// The staged directories that stay behind, empty. Parents come first.
    merged: Vec<Vec<u8>>,
    withdrawn: Vec<Vec<u8>>,
    /// The conditions that no move has taken yet.
    expected: BTreeMap<Vec<u8>, Condition>,
}

fn status(directory: &OwnedFd, name: &[u8]) -> rustix::io::Result<Stat> {
    fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT)
}

fn is_directory(status: &Stat) -> bool {
    FileType::from_raw_mode(status.st_mode).is_dir()
}

impl Plan {
    pub fn of(
        staging: &SagaFile,
        target: &SagaFile,
        expected: BTreeMap<Vec<u8>, Condition>,
    ) -> Result<Self> {
        let mut plan = Self { expected, ..Self::default() };
        // Each directory, and whether it is new, and so moves as a whole.
        let mut pending = vec![(Vec::new(), false)];
        while let Some((path, is_new)) = pending.pop() {
            let here = || escape(&joined(&path, b""));
            let staged = open_beneath(staging, &path, OFlags::DIRECTORY).with_context(here)?;
            let present =
                (!is_new).then(|| open_beneath(target, &path, OFlags::DIRECTORY | OFlags::PATH));
            let present = present.transpose().with_context(here)?;
            for entry in entries(&staged).with_context(here)? {
                if path.is_empty() && entry.name.starts_with(WITHDRAWN) {
                    plan.withdrawn.push(entry.name);
                    continue;
                }
                let path = joined(&path, &entry.name);
                let below = plan
                    .add(&staged, present.as_ref(), &entry, &path)
                    .with_context(|| escape(&path))?;
                pending.extend(below.map(|is_new| (path, is_new)));
                ensure!(
                    plan.moves.len() <= MOVES_MAX,
                    "it takes over {MOVES_MAX} renames and removals"
                );
            }
        }
        if let Some(path) = plan.expected.keys().next() {
            bail!("--expect names {}, which the commit does not place or remove", escape(path));
        }
        Ok(plan)
    }

    /// Plans for one staged name. For a directory, says whether it is new.
    fn add(
        &mut self,
        staged: &OwnedFd,
        present: Option<&OwnedFd>,
        entry: &crate::host::Entry,
        path: &[u8],
    ) -> Result<Option<bool>> {
        let old = match present.map(|present| status(present, &entry.name)) {
            None | Some(Err(Errno::NOENT)) => None,
            Some(old) => Some(old?),
        };
        if entry.kind.is_dir() && old.as_ref().is_some_and(is_directory) {
            self.merged.push(path.into());
            return Ok(Some(false));
        }
        let condition = self.expected.remove(path);
        if let (Some(Condition::Version(_)), None) | (Some(Condition::Absent), Some(_)) =
            (condition, old)
        {
            bail!("it is not as was expected");
        }
        let is_whiteout = entry.kind.is_char_device() && status(staged, &entry.name)?.st_rdev == 0;
        let path = path.to_vec();
        match old {
            _ if is_whiteout => {
                self.moves.push((Move::Discard(path.clone()), None));
                if let Some(present) = present.filter(|_| old.as_ref().is_some_and(is_directory)) {
                    check_removable(present, &entry.name).context("the tree cannot be removed")?;
                    let name = [WITHDRAWN, uuid::Uuid::new_v4().to_string().as_bytes()].concat();
                    self.withdrawn.push(name.clone());
                    self.moves.push((Move::Withdraw(path, name), condition));
                } else if old.is_some() {
                    self.moves.push((Move::Unlink(path), condition));
                }
            }
            Some(old) if is_directory(&old) != entry.kind.is_dir() => {
                bail!("a file and a directory cannot replace each other; remove the old one first")
            }
            // A rename would leave both names of one file.
            Some(old) if old.st_ino == entry.number => {
                self.moves.push((Move::Discard(path), condition))
            }
            _ if present.is_some() => self.moves.push((Move::Place(path), condition)),
            _ => {}
        }
        Ok(entry.kind.is_dir().then_some(true))
    }

    /// How many names it places in the target, and how many it removes there.
    pub fn counts(&self) -> (usize, usize) {
        let count =
            |wanted: fn(&Move) -> bool| self.moves.iter().filter(|it| wanted(&it.0)).count();
        (
            count(|it| matches!(it, Move::Place(_))),
            count(|it| matches!(it, Move::Unlink(_) | Move::Withdraw(..))),
        )
    }

    /// Follows the commit. It goes on after a failure, and returns the first.
    pub fn tidy(&self, staging: &SagaFile) -> Result<()> {
        let merged = self.merged.iter().rev().map(|path| remove(staging, path, AtFlags::REMOVEDIR));
        let withdrawn = self.withdrawn.iter().map(|name| remove_tree(staging, name));
        Vec::from_iter(merged.chain(withdrawn)).into_iter().collect()
    }
}
