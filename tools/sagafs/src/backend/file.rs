// SPDX-License-Identifier: GPL-2.0

//! The ioctls that any user can make on a file of a mounted fileset.

use super::mounted::{is_sagafs, terminated};
use super::uapi;
use crate::text::name::{escape, show};
use anyhow::{ensure, Context, Result};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::{self, Errno};
use sagafs_core::format::{FileFlags, FileType};
use std::collections::HashSet;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

/// The longest token of a commit.
pub const TOKEN_MAX: usize = 128;

/// A regular file or a directory that is open for reading.
pub struct SagaFile(OwnedFd);

/// One part of a commit. Its paths start at the staging directory or at the target.
pub enum Move {
    /// Renames what is staged to the same path in the target.
    Place(Vec<u8>),
    /// Unlinks in the target.
    Unlink(Vec<u8>),
    /// Unlinks in the staging directory.
    Discard(Vec<u8>),
    /// Renames from the target to the staging directory.
    Withdraw(Vec<u8>, Vec<u8>),
}

/// What must hold of the name that a move changes in the target.
#[derive(Clone, Copy)]
pub enum Condition {
    Absent,
    Version(u64),
}

/// Why a commit failed.
pub struct Refused {
    pub errno: Errno,
    /// The move at fault, if one is.
    pub index: Option<usize>,
    /// Empty if the errno says it all.
    pub reason: String,
}

/// A read-only clone of the file's fileset.
pub struct Past {
    id: u64,
    pub name: Vec<u8>,
    /// In seconds since 1970.
    pub created: i64,
    /// A later clone has a higher one, whatever the clock said.
    pub sequence: u64,
    /// It has damage somewhere, or fsck has cut something out of it.
    pub damaged: bool,
}

impl Move {
    /// The path at which it starts.
    pub fn path(&self) -> &[u8] {
        let (Self::Place(path)
        | Self::Unlink(path)
        | Self::Discard(path)
        | Self::Withdraw(path, _)) = self;
        path
    }

    fn encode(&self, condition: Option<Condition>, out: &mut Vec<u8>) {
        let (kind, to) = match self {
            Self::Place(path) => (uapi::MOVE_RENAME, Some(path)),
            Self::Unlink(_) => (uapi::MOVE_UNLINK, None),
            Self::Discard(_) => (uapi::MOVE_DISCARD, None),
            Self::Withdraw(_, to) => (uapi::MOVE_WITHDRAW, Some(to)),
        };
        let (condition, data_version) = match condition {
            None => (0, 0),
            Some(Condition::Absent) => (uapi::IF_ABSENT, 0),
            Some(Condition::Version(version)) => (uapi::IF_VERSION, version),
        };
        let header = uapi::Move { kind: kind as u32, condition: condition as u32, data_version };
        out.extend([header.kind, header.condition].map(u32::to_ne_bytes).as_flattened());
        out.extend(header.data_version.to_ne_bytes());
        for path in [self.path()].into_iter().chain(to.map(Vec::as_slice)) {
            out.extend(path);
            out.push(0);
        }
        out.resize(out.len().next_multiple_of(8), 0);
    }
}

impl AsFd for SagaFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl SagaFile {
    /// Opens a regular file or a directory.
    pub fn open(path: &Path) -> Result<Self> {
        let cannot = || format!("cannot open {}", show(path));
        // Opening a device can have effects, and its ioctls go to its driver.
        let found = path.metadata().with_context(cannot)?;
        ensure!(
            found.is_file() || found.is_dir(),
            "{} is neither a file nor a directory",
            show(path)
        );
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        Self::of(fs::open(path, flags, Mode::empty()).with_context(cannot)?, path)
    }

    pub fn open_directory(path: &Path) -> Result<Self> {
        let opened = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        Self::of(opened.with_context(|| format!("cannot open {}", show(path)))?, path)
    }

    /// Takes `file`, which is known as `path`, if it is in sagafs.
    pub fn of(file: OwnedFd, path: &Path) -> Result<Self> {
        let is_ours = fs::fstatfs(&file).is_ok_and(is_sagafs);
        ensure!(is_ours, "{} is not in a mounted sagafs fileset", show(path));
        Ok(Self(file))
    }

    /// Sets and clears marks. Returns those that it has then, and whether a guard above covers it.
    pub fn mark(&self, set: FileFlags, clear: FileFlags) -> io::Result<(FileFlags, bool)> {
        let answer = uapi::call(self, |mark: &mut uapi::Mark| {
            (mark.set, mark.clear) = (set.bits().into(), clear.bits().into());
        })?;
        let marks = FileFlags::from_bits(answer.marks & u64::from(FileFlags::MARKS.bits()));
        Ok((marks.unwrap_or_default(), answer.marks & uapi::MARK_COVERED != 0))
    }

    /// Whether fsck has cut out some of its data or entries.
    pub fn is_cut(file: impl AsFd) -> io::Result<bool> {
        uapi::call(file, |_: &mut uapi::Mark| ()).map(|answer| answer.marks & uapi::MARK_CUT != 0)
    }

    pub fn data_version(&self) -> io::Result<u64> {
        uapi::call(self, |_: &mut uapi::Version| ()).map(|answer| answer.data_version)
    }

    /// Some of the first `limit` names from `low` on and before `high`, or of the last. Each bound
    /// has at most 256 bytes.
    pub fn names(
        &self,
        (low, high): (&[u8], Option<&[u8]>),
        reverse: bool,
        limit: u64,
    ) -> io::Result<Vec<(Vec<u8>, FileType)>> {
        let high = high.unwrap_or_default();
        let answer = uapi::call(self, |names: &mut uapi::Names| {
            (names.flags, names.limit) = (u64::from(reverse) * uapi::NAMES_REVERSE, limit);
            (names.low_length, names.high_length) = (low.len() as u64, high.len() as u64);
            names.low[..low.len()].copy_from_slice(low);
            names.high[..high.len()].copy_from_slice(high);
        })?;
        let decode = |record: &[u8]| {
            let (&code, name) = record.split_first()?;
            Some((name.to_vec(), FileType::from_code(code).ok()?))
        };
        let records = answer.names.split(|&byte| byte == 0).take(answer.count as usize);
        records.map(|record| decode(record).ok_or(Errno::PROTO)).collect()
    }

    /// Makes all of `moves` from `staging` into this directory, or none. Says whether the token, of
    /// at most [`TOKEN_MAX`] bytes, was there already.
    pub fn commit(
        &self,
        staging: &Self,
        moves: &[(Move, Option<Condition>)],
        token: &[u8],
    ) -> Result<bool, Refused> {
        let mut bytes = Vec::new();
        moves.iter().for_each(|(step, condition)| step.encode(*condition, &mut bytes));
        let (answer, outcome) = uapi::exchange(self, |commit: &mut uapi::Commit| {
            (commit.source, commit.failed) = (staging.0.as_raw_fd() as u64, u64::MAX);
            (commit.moves, commit.length) = (bytes.as_ptr() as u64, bytes.len() as u64);
            commit.token[..token.len()].copy_from_slice(token);
        });
        outcome.map(|()| answer.repeated != 0).map_err(|errno| Refused {
            errno,
            index: Some(answer.failed as usize).filter(|&index| index < moves.len()),
            reason: escape(&terminated(&answer.reason)),
        })
    }

    /// Whether this user has made a commit into this directory with `token`.
    pub fn has_token(&self, token: &[u8], forget: bool) -> io::Result<bool> {
        let answer = uapi::call(self, |ask: &mut uapi::Token| {
            ask.flags = u64::from(forget) * uapi::TOKEN_FORGET;
            ask.token[..token.len()].copy_from_slice(token);
        })?;
        Ok(answer.found != 0)
    }

    /// The read-only clones of its fileset, by date.
    pub fn clones(&self) -> io::Result<Vec<Past>> {
        let mut clones = self.clones_with(0)?;
        let damaged = self.clones_with(uapi::CLONES_DAMAGED)?;
        let damaged: HashSet<_> = damaged.iter().map(|clone| clone.id).collect();
        clones.iter_mut().for_each(|clone| clone.damaged = damaged.contains(&clone.id));
        clones.sort_by_key(|clone| (clone.created, clone.sequence));
        Ok(clones)
    }

    fn clones_with(&self, flags: u64) -> io::Result<Vec<Past>> {
        let (mut clones, mut cursor) = (Vec::new(), 0);
        loop {
            let answer = uapi::call(self, |ask: &mut uapi::Clones| {
                (ask.flags, ask.cursor) = (flags, cursor)
            })?;
            clones.extend(answer.clones.iter().take(answer.count as usize).map(|clone| Past {
                id: clone.id,
                name: terminated(&clone.name),
                created: clone.created,
                sequence: clone.generation,
                damaged: false,
            }));
            cursor = answer.cursor;
            if cursor == 0 {
                return Ok(clones);
            }
        }
    }

    /// Opens what `path` led to from this directory in `clone`. What is neither a regular file nor
    /// a directory is opened with `O_PATH`.
    pub fn open_past(&self, clone: &Past, path: &[u8]) -> io::Result<OwnedFd> {
        let mut request = uapi::Past { flags: 0, clone: clone.id, path: [0; _] };
        let field = request.path.get_mut(..=path.len()).ok_or(Errno::NAMETOOLONG)?;
        field[..path.len()].copy_from_slice(path);
        uapi::open_past(self, request)
    }
}
