// SPDX-License-Identifier: GPL-2.0

//! The mount API: options, refusals, and remounting.

use super::instance::get_tree;
use super::SuperBlock;
use crate::linux::callback::FromC;
use crate::linux::{c, ops};
use core::fmt::Arguments;
use core::ptr;
use kernel::prelude::*;

const CONTEXT: &c::fs_context_operations = &c::fs_context_operations {
    free: Some(free),
    parse_param: Some(parse),
    get_tree: Some(get_tree),
    reconfigure: Some(reconfigure),
    ..zeroed!()
};

/// A call of mount that is in progress.
///
/// # Invariants
///
/// `raw` is from [`init_context`], and this thread has the use of it.
pub(crate) struct Context {
    raw: *mut c::fs_context,
    read_only: bool,
}

impl FromC for Context {
    type C = *mut c::fs_context;
    unsafe fn from_c(raw: *mut c::fs_context) -> Self {
        // SAFETY: By the caller's promise.
        Self { raw, read_only: unsafe { (*raw).sb_flags } & c::SB_RDONLY != 0 }
    }
}

impl Context {
    pub(super) fn as_raw(&self) -> *mut c::fs_context {
        self.raw
    }

    pub(crate) fn options(&self) -> &ops::Options {
        // SAFETY: By the invariants. `parse` takes them out before it changes them.
        unsafe { &*(*self.raw).fs_private.cast() }
    }

    /// The superblock in which a mount point is being entered, or None for a call of mount.
    pub(crate) fn parent(&self) -> Option<&SuperBlock> {
        // SAFETY: The context is valid, and a parent outlives it.
        unsafe { (*self.raw).sget_key.cast::<SuperBlock>().as_ref() }
    }

    /// The device, as the caller has named it.
    pub(super) fn source(&self) -> Option<&CStr> {
        // SAFETY: The context is valid; its source is null or a C string.
        unsafe {
            Some((*self.raw).source).filter(|it| !it.is_null()).map(|it| CStr::from_char_ptr(it))
        }
    }

    /// Whether the caller asks for the superblock to be read-only.
    pub(crate) fn read_only(&self) -> bool {
        self.read_only
    }

    /// Tells both mount(8) and the kernel's log why the call fails, and returns `error`.
    pub(crate) fn refuse(&self, error: Error, reason: Arguments<'_>) -> Error {
        match self.source().map(|it| it.to_bytes().escape_ascii()) {
            Some(source) => self.log(format_args!("{source}: {reason}")),
            None => self.log(reason),
        }
        error
    }

    fn log(&self, line: Arguments<'_>) {
        let (format, line) = (c"%pA".as_char_ptr(), ptr::from_ref(&line));
        // SAFETY: The context is valid, and the format takes a pointer to `Arguments`. Without a
        // log, `logfc` writes to the kernel's.
        unsafe {
            if let Some(parent) = self.parent() {
                return c::sagafs_log_warning(parent.device(), line.cast());
            }
            let (log, prefix) = ((*self.raw).log.log, (*(*self.raw).fs_type).name);
            c::logfc(ptr::null_mut(), prefix, b'e', format, line);
            if !log.is_null() {
                c::logfc(log, prefix, b'e', format, line);
            }
        }
    }
}

callbacks! {
    pub(super) fn init_context(raw: &mut c::fs_context) -> Result {
        raw.fs_private = KBox::into_raw(KBox::new(ops::Options::default(), GFP_KERNEL)?).cast();
        // Set here, a remount keeps it too.
        raw.sb_flags |= c::SB_I_VERSION;
        raw.ops = CONTEXT;
        Ok(())
    }

    fn free(context: Context) {
        // SAFETY: `init_context` put the box there, and this is the context's last callback.
        drop(unsafe { KBox::<ops::Options>::from_raw((*context.raw).fs_private.cast()) });
    }

    fn parse(context: Context, option: *mut c::fs_parameter) -> Result {
        // SAFETY: The key is a C string, and so is the value unless it is null. Nothing borrows the
        // options when they are taken or put back.
        unsafe {
            let value = c::sagafs_parameter_value(option);
            let value = (!value.is_null()).then(|| CStr::from_char_ptr(value).to_bytes());
            let slot = (*context.raw).fs_private.cast::<ops::Options>();
            let mut options = core::mem::take(&mut *slot);
            let parsed = match CStr::from_char_ptr((*option).key).to_bytes() {
                // The VFS takes the source itself, once we decline it.
                b"source" => Err(ENOPARAM),
                key => options.parse(&context, key, value),
            };
            *slot = options;
            parsed
        }
    }

    fn reconfigure(context: Context) -> Result {
        let raw = context.raw;
        // SAFETY: The context holds the root of a live superblock, which is locked.
        let (sb, mask) =
            unsafe { (SuperBlock::from_raw((*(*raw).root).d_sb), (*raw).sb_flags_mask) };
        let read_only = if mask & c::SB_RDONLY == 0 { sb.read_only() } else { context.read_only };
        if read_only {
            // SAFETY: As above. A failure reports itself, and must not keep a failing disk writable.
            unsafe { c::sync_filesystem(sb.as_raw()) };
        }
        ops::remount(&Context { raw, read_only }, sb)
    }
}
