// SPDX-License-Identifier: GPL-2.0

//! The errno for each cause of failure.

use crate::core::sys::Fault;
use crate::core::{Error as Cause, FailedIo};
use crate::linux::compat::{EDQUOT, EFSCORRUPTED, ENAMETOOLONG, ENODATA, ENOTEMPTY, ESTALE};
use kernel::prelude::*;

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::NoMemory => ENOMEM,
            Cause::DeviceFull | Cause::WriteFailed(FailedIo { fault: Fault::Full, .. }) => ENOSPC,
            Cause::NoSpace | Cause::Congested => ENOSPC,
            Cause::ReadOnly | Cause::ReadOnlyFeatures(_) => EROFS,
            Cause::NotFound | Cause::NoFileset => ENOENT,
            Cause::Guarded => EPERM,
            Cause::OverQuota => EDQUOT,
            Cause::Busy | Cause::Claimed => EBUSY,
            Cause::Offline | Cause::Inconsistent => ENXIO,
            Cause::Stale | Cause::Changed => ESTALE,
            Cause::NoAttribute => ENODATA,
            Cause::Exists => EEXIST,
            Cause::NotDirectory => ENOTDIR,
            Cause::IsDirectory => EISDIR,
            Cause::NotEmpty => ENOTEMPTY,
            Cause::NameTooLong => ENAMETOOLONG,
            Cause::ValueTooLarge => E2BIG,
            Cause::TooManyLinks => EMLINK,
            Cause::FileTooLarge => EFBIG,
            Cause::ReadFailed(_)
            | Cause::WriteFailed(_)
            | Cause::Unwritable
            | Cause::DiscardFailed
            | Cause::FlushFailed
            | Cause::Halted
            | Cause::Uncached
            | Cause::Checksum(_) => EIO,
            Cause::Corrupt(_) | Cause::JournalDamaged => EFSCORRUPTED,
            Cause::Invalid(_)
            | Cause::NotSagafs
            | Cause::Foreign(_)
            | Cause::Wiped
            | Cause::NewerVersion(_)
            | Cause::UnknownFeatures(_)
            | Cause::UnknownExtension(_)
            | Cause::Truncated { .. }
            | Cause::TooSmall { .. } => EINVAL,
        }
    }
}
