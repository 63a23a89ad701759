// SPDX-License-Identifier: GPL-2.0

//! Why an ioctl failed, in words for its caller.

use crate::core::Error as Cause;
use core::fmt::{self, Write};
use kernel::prelude::*;

pub(crate) enum Failure {
    Core(Cause),
    WriteBack(Error),
    Frozen,
    /// The errno says it all.
    Linux(Error),
}

impl From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self::Core(cause)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Linux(error)
    }
}

/// The `SAGAFS_CAUSE_*` of a failure that its errno does not tell from others, or 0.
pub(crate) fn cause_of(outcome: &Result<(), Failure>) -> u8 {
    match outcome {
        Err(Failure::Core(cause)) => cause.code(),
        _ => 0,
    }
}

/// Fills `reason` with that of a failure, or with zeros. One that is too long is cut short.
pub(crate) fn explain<const N: usize>(
    reason: &mut [u8; N],
    outcome: Result<(), Failure>,
) -> Result {
    reason.fill(0);
    let mut text = Text(&mut reason[..N - 1]);
    outcome.map_err(|failure| {
        let (error, _) = match failure {
            Failure::Core(cause) => (cause.into(), write!(text, "{cause}")),
            Failure::WriteBack(error) => {
                (error, write!(text, "its latest changes could not be written to the disk"))
            }
            Failure::Frozen => (EBUSY, write!(text, "the filesystem is frozen")),
            Failure::Linux(error) => (error, Ok(())),
        };
        error
    })
}

/// Takes formatted text for as long as it fits.
struct Text<'a>(&'a mut [u8]);

impl Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let length = text.len().min(self.0.len());
        let (filled, rest) = core::mem::take(&mut self.0).split_at_mut(length);
        filled.copy_from_slice(&text.as_bytes()[..length]);
        self.0 = rest;
        Ok(())
    }
}
