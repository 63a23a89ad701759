// SPDX-License-Identifier: GPL-2.0

//! Renames and unlinks that happen as one change.

use super::{Reader, Sink, VnodeId, NAME_MAX};
use crate::core::sys::Vec;
use crate::core::{require, Error, Result};

/// The most moves in one change. It is enough to replace 10,000 files, or to remove as many with
/// their whiteouts.
pub const MOVES_MAX: usize = 20_000;
/// How the attributes start that record, on a directory, that a list of moves was made.
pub const TOKEN_XATTR_PREFIX: &[u8] = b"system.sagafs.token.";

/// A rename that replaces its target, or the unlink of what is not a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move<'a> {
    /// A directory, and a name in it.
    pub from: (VnodeId, &'a [u8]),
    /// The new ones, unless it is an unlink.
    pub to: Option<(VnodeId, &'a [u8])>,
}

/// Moves, in the order in which they are made.
#[derive(Default)]
pub struct MoveList {
    bytes: Vec<u8>,
    count: usize,
}

struct Reserved<'a>(&'a mut Vec<u8>);

impl Sink for Reserved<'_> {
    fn raw(&mut self, bytes: &[u8]) {
        // Within the capacity, this cannot fail.
        let _ = self.0.extend_from_slice(bytes);
    }
}

impl MoveList {
    /// Adds one at the end.
    pub fn push(&mut self, Move { from, to }: Move<'_>) -> Result<()> {
        require(self.count != MOVES_MAX, "too many renames and unlinks at once")?;
        if from.1.len() > NAME_MAX || to.is_some_and(|to| to.1.len() > NAME_MAX) {
            return Err(Error::NameTooLong);
        }
        if [Some(from), to].iter().flatten().any(|(dir, _)| dir.0 >= super::COUNTER_MAX) {
            return Err(Error::Stale);
        }
        self.bytes.reserve(1 + 2 * (12 + NAME_MAX))?;
        let mut sink = Reserved(&mut self.bytes);
        sink.u8(to.is_some().into());
        for (dir, name) in [Some(from), to].into_iter().flatten() {
            sink.number(dir.0);
            sink.string(name);
        }
        self.count += 1;
        Ok(())
    }

    /// The stored form.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl<'a> Move<'a> {
    /// Passes each move of a stored list to `visit`.
    pub fn each(bytes: &'a [u8], mut visit: impl FnMut(Self) -> Result<()>) -> Result<()> {
        let mut reader = Reader::new(bytes);
        while reader.remaining() > 0 {
            let is_rename = reader.flag()?;
            let mut name = || Ok::<_, Error>((VnodeId(reader.counter()?), reader.string()?));
            visit(Self { from: name()?, to: is_rename.then(name).transpose()? })?;
        }
        Ok(())
    }
}
