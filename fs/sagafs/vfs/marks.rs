// SPDX-License-Identifier: GPL-2.0

//! The ioctl that guards a file, or makes it a stream.

use super::ioctl::{check_flags, flag};
use super::Call;
use crate::core::format::{FileFlags, VnodeId};
use crate::linux::ioctl::uapi;
use kernel::prelude::*;

#[inline(never)]
pub(super) fn mark(call: &Call<'_>, io: &mut uapi::sagafs_mark) -> Result {
    let (inode, known) = (call.inode(), u64::from(FileFlags::MARKS.bits()));
    check_flags(io.flags | ((io.set | io.clear) & !known) | (io.set & io.clear))?;
    let (mask, marks) = (FileFlags::from_bits(io.set | io.clear)?, FileFlags::from_bits(io.set)?);
    if mask != FileFlags::default() {
        call.mark(mask, marks, || {
            let is_guarded = marks.has(FileFlags::GUARDED);
            // The fileset's guard may be the administrator's, so nobody else lifts it.
            if inode.id() == VnodeId::ROOT
                && mask.has(FileFlags::GUARDED)
                && (is_guarded || call.require_admin().is_ok())
            {
                inode.fileset().set_guarded(is_guarded)?;
            }
            Ok(())
        })?;
    }
    io.marks = (u64::from(inode.flags().bits()) & known)
        | flag(call.is_covered(), uapi::SAGAFS_MARK_COVERED)
        | flag(inode.fileset().status(inode.id())?.cut, uapi::SAGAFS_MARK_CUT);
    Ok(())
}
