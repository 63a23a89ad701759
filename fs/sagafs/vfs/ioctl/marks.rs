// SPDX-License-Identifier: GPL-2.0

//! The ioctl that guards a file, or makes it a stream.

use super::{check_flags, flag, Call};
use crate::core::format::{FileFlags, VnodeId};
use crate::linux::c as uapi;
use crate::vfs::inode::caller::require_admin;
use crate::vfs::inode::flags::check_mutable;
use crate::vfs::mount::busy::begin_change;
use kernel::prelude::*;

#[inline(never)]
pub(crate) fn mark(call: &Call<'_>, io: &mut uapi::sagafs_mark) -> Result {
    let (inode, known) = (call.inode(), u64::from(FileFlags::MARKS.bits()));
    check_flags(io.flags | ((io.set | io.clear) & !known) | (io.set & io.clear))?;
    let (mask, marks) = (FileFlags::from_bits(io.set | io.clear)?, FileFlags::from_bits(io.set)?);
    if mask != FileFlags::default() {
        call.locked(|| {
            call.caller().authority().and_then(|_| check_mutable(inode))?;
            let (_change, old) = (begin_change(inode)?, inode.flags());
            inode.store_flags(old.replacing(mask, marks))?;
            let is_guarded = marks.has(FileFlags::GUARDED);
            // The fileset's guard may be the administrator's, so nobody else lifts it.
            if inode.id() == VnodeId::ROOT
                && mask.has(FileFlags::GUARDED)
                && (is_guarded || require_admin().is_ok())
            {
                let guarded = inode.fileset().set_guarded(is_guarded);
                guarded.inspect_err(|_| _ = inode.store_flags(old))?;
            }
            Ok(())
        })?;
    }
    let is_covered = call.file.path().dentry().parent().is_some_and(|it| it.is_guarded());
    io.marks = (u64::from(inode.flags().bits()) & known)
        | flag(is_covered, uapi::SAGAFS_MARK_COVERED)
        | flag(inode.fileset().status(inode.id())?.cut, uapi::SAGAFS_MARK_CUT);
    Ok(())
}
