// SPDX-License-Identifier: GPL-2.0

//! The mount API: options, refusals, and remounting.

use super::inode::Inode;
use super::instance::{get_tree, Instance};
use super::source::Source;
use super::super_block::SuperBlock;
use super::{c, to_status, zeroed, FileSystem, Operations, Tables};
use core::fmt::Arguments;
use core::ptr;
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::sync::Arc;

/// How a filesystem is mounted. An error should come from [`Context::refuse`].
pub(crate) trait MountOps: FileSystem {
    /// The options of one call of mount.
    type Options: Default + Send;

    /// Takes the option `key` or `key=value`.
    fn parse(
        context: &Context,
        options: &mut Self::Options,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result;
    /// Finds what is to be mounted. If it has a superblock already, the result is dropped.
    fn open(
        context: &Context,
        options: &Self::Options,
        shared: &Arc<Self::Shared>,
        source: &Source<'_>,
    ) -> Result<KBox<Instance<Self>>>;
    /// The UUID of the filesystem.
    fn uuid(data: &Self::Data) -> [u8; 16];
    /// Loads the root directory of a new superblock, and readies it for use.
    fn start(
        context: &Context,
        options: &Self::Options,
        sb: &SuperBlock<Self>,
    ) -> Result<ARef<Inode<Self>>>;
    /// Takes the options of a call of mount that found its superblock in use.
    fn mount_again(options: &Self::Options, sb: &SuperBlock<Self>);
    /// Undoes [`MountOps::start`], also if that failed. The superblock has no inodes left.
    fn stop(sb: &SuperBlock<Self>);
    /// Changes a mounted superblock. If it is to become read-only, it has been synced.
    fn remount(context: &Context, options: &Self::Options, sb: &SuperBlock<Self>) -> Result;
}

/// A call of mount that is in progress.
///
/// # Invariants
///
/// `raw` is valid, and this thread has the use of it.
pub(crate) struct Context {
    raw: *mut c::fs_context,
    read_only: bool,
}

impl Context {
    /// The context and its options.
    ///
    /// # Safety
    ///
    /// `raw` is the argument of a running callback of a context from [`init_context`] for `T`.
    pub(super) unsafe fn with_options<'a, T: MountOps>(
        raw: *mut c::fs_context,
    ) -> (Self, &'a mut T::Options) {
        // SAFETY: By the caller's promise. The callbacks of one context run one at a time.
        unsafe {
            let read_only = (*raw).sb_flags & c::SB_RDONLY != 0;
            (Self { raw, read_only }, &mut *(*raw).fs_private.cast())
        }
    }

    pub(super) fn as_raw(&self) -> *mut c::fs_context {
        self.raw
    }

    /// The superblock in which a mount point is being entered, or null for a call of mount.
    pub(super) fn parent(&self) -> *mut c::super_block {
        // SAFETY: The context is valid.
        unsafe { (*self.raw).sget_key.cast() }
    }

    /// Whether the caller asks for the superblock to be read-only.
    pub(crate) fn read_only(&self) -> bool {
        self.read_only
    }

    /// Tells both mount(8) and the kernel's log why the call fails, and returns `error`.
    pub(crate) fn refuse(&self, error: Error, reason: Arguments<'_>) -> Error {
        // SAFETY: The context is valid; its source is null or a C string.
        let source =
            unsafe { (*self.raw).source.as_ref().map(|source| CStr::from_char_ptr(source)) };
        match source {
            Some(source) => {
                self.log(format_args!("{}: {reason}", source.to_bytes().escape_ascii()))
            }
            None => self.log(reason),
        }
        error
    }

    fn log(&self, line: Arguments<'_>) {
        let (format, line) = (c"%pA".as_char_ptr(), ptr::from_ref(&line));
        // SAFETY: The context is valid, and the format takes a pointer to `Arguments`. Without a
        // log, `logfc` writes to the kernel's. A parent outlives the context, with its device open.
        unsafe {
            if let Some(parent) = ptr::NonNull::new(self.parent()) {
                // Any user can enter a mount point, so the rate is limited.
                return c::sagafs_log_warning((*parent.as_ptr()).s_bdev, line.cast());
            }
            let (log, prefix) = ((*self.raw).log.log, (*(*self.raw).fs_type).name);
            c::logfc(ptr::null_mut(), prefix, b'e', format, line);
            if !log.is_null() {
                c::logfc(log, prefix, b'e', format, line);
            }
        }
    }
}

impl<T: Operations> Tables<T> {
    const CONTEXT: &'static c::fs_context_operations = &c::fs_context_operations {
        free: Some(free::<T>),
        parse_param: Some(parse::<T>),
        get_tree: Some(get_tree::<T>),
        reconfigure: Some(reconfigure::<T>),
        ..zeroed!()
    };
}

/// # Safety
///
/// The VFS calls it.
pub(super) unsafe extern "C" fn init_context<T: Operations>(raw: *mut c::fs_context) -> c_int {
    let Ok(options) = KBox::new(T::Options::default(), GFP_KERNEL) else {
        return ENOMEM.to_errno();
    };
    // SAFETY: The context is new and ours to fill in. `free` takes the options back.
    unsafe {
        (*raw).fs_private = KBox::into_raw(options).cast();
        // Set here, a remount keeps it too.
        (*raw).sb_flags |= c::SB_I_VERSION;
        (*raw).ops = Tables::<T>::CONTEXT;
    }
    0
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn free<T: Operations>(raw: *mut c::fs_context) {
    // SAFETY: `init_context` put the box there, and this is the context's last callback.
    drop(unsafe { KBox::<T::Options>::from_raw((*raw).fs_private.cast()) });
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn parse<T: Operations>(
    raw: *mut c::fs_context,
    option: *mut c::fs_parameter,
) -> c_int {
    // SAFETY: The context is ours. The key is a C string, and so is the value unless it is null.
    let ((context, options), key, value) = unsafe {
        let value = c::sagafs_parameter_value(option);
        let value = (!value.is_null()).then(|| CStr::from_char_ptr(value).to_bytes());
        (Context::with_options::<T>(raw), CStr::from_char_ptr((*option).key).to_bytes(), value)
    };
    // The VFS takes the source itself, once we decline it.
    to_status(if key == b"source" {
        Err(ENOPARAM)
    } else {
        T::parse(&context, options, key, value)
    })
}

/// # Safety
///
/// The VFS calls it.
unsafe extern "C" fn reconfigure<T: Operations>(raw: *mut c::fs_context) -> c_int {
    // SAFETY: The context is ours, and holds the root of a live superblock, which is locked.
    to_status(unsafe {
        let (mut context, options) = Context::with_options::<T>(raw);
        let sb = (*(*raw).root).d_sb;
        if (*raw).sb_flags_mask & c::SB_RDONLY == 0 {
            context.read_only = c::sb_rdonly(sb);
        }
        // A failed sync reports itself, and must not keep a failing disk writable.
        if context.read_only {
            c::sync_filesystem(sb);
        }
        let sb = SuperBlock::from_raw(sb);
        T::remount(&context, options, sb).map(|()| {
            if !sb.read_only() {
                sb.instance().was_made_read_only.store(context.read_only, Ordering::Relaxed);
            }
        })
    })
}
