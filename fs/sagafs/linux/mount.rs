// SPDX-License-Identifier: GPL-2.0

//! The mount API: options, making a superblock on a block device, and remounting.

use super::host::Device;
use super::inode::Inode;
use super::super_block::SuperBlock;
use super::{c, to_status, zeroed, FileSystem, Operations, Tables};
use crate::core::format::{BLOCK_SIZE, LINK_MAX, STATFS_MAGIC};
use core::fmt::Arguments;
use core::ptr;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::aref::ARef;

static_assert!(c::SAGAFS_SUPER_MAGIC == STATFS_MAGIC);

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
    /// Makes the state of a new superblock.
    fn open(context: &Context, options: &Self::Options, device: Device) -> Result<Self::Data>;
    /// The UUID of the filesystem.
    fn uuid(data: &Self::Data) -> [u8; 16];
    /// Loads the root directory of a new superblock, and readies it for use.
    fn start(context: &Context, sb: &SuperBlock<Self>) -> Result<ARef<Inode<Self>>>;
    /// Checks that a superblock, which may be mounted already, is what the options ask for.
    fn attach(context: &Context, options: &Self::Options, sb: &SuperBlock<Self>) -> Result;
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
    unsafe fn with_options<'a, T: MountOps>(raw: *mut c::fs_context) -> (Self, &'a mut T::Options) {
        // SAFETY: By the caller's promise. The callbacks of one context run one at a time.
        unsafe {
            let read_only = (*raw).sb_flags & c::SB_RDONLY != 0;
            (Self { raw, read_only }, &mut *(*raw).fs_private.cast())
        }
    }

    /// Whether the superblock is to be read-only.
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
        // log, `logfc` writes to the kernel's.
        unsafe {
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
unsafe extern "C" fn get_tree<T: Operations>(raw: *mut c::fs_context) -> c_int {
    // SAFETY: The context is ours. On success it holds the root of a locked superblock that
    // `fill` has completed; on a refusal both are given up, as the VFS then expects.
    unsafe {
        let status = c::get_tree_bdev(raw, Some(fill::<T>));
        if status != 0 {
            return status;
        }
        let (context, options) = Context::with_options::<T>(raw);
        let sb = (*(*raw).root).d_sb;
        let attached = T::attach(&context, options, SuperBlock::from_raw(sb));
        if attached.is_err() {
            c::dput((&raw mut (*raw).root).replace(ptr::null_mut()));
            c::deactivate_locked_super(sb);
        }
        to_status(attached)
    }
}

/// # Safety
///
/// `get_tree_bdev` calls it, with a new superblock whose device is open.
unsafe extern "C" fn fill<T: Operations>(
    sb: *mut c::super_block,
    raw: *mut c::fs_context,
) -> c_int {
    // SAFETY: By the caller's promise.
    to_status(unsafe {
        let (context, options) = Context::with_options::<T>(raw);
        prepare::<T>(sb, &context).and_then(|()| open::<T>(sb, &context, options))
    })
}

/// Checks the device and states the filesystem's limits.
///
/// # Safety
///
/// `sb` is new, is ours to fill in, and has an open device.
unsafe fn prepare<T: Operations>(sb: *mut c::super_block, context: &Context) -> Result {
    // SAFETY: By the caller's promise. The tables are static.
    unsafe {
        if c::bdev_is_zoned((*sb).s_bdev) {
            return Err(context.refuse(EINVAL, format_args!("zoned devices are not supported")));
        }
        if c::sb_set_blocksize(sb, BLOCK_SIZE as c_int) == 0 {
            let reason = format_args!("the device's sectors are larger than 4096 bytes");
            return Err(context.refuse(EINVAL, reason));
        }
        (*sb).s_magic = c::SAGAFS_SUPER_MAGIC as usize;
        (*sb).s_maxbytes = c::MAX_LFS_FILESIZE;
        (*sb).s_max_links = LINK_MAX;
        (*sb).s_time_gran = 1;
        // A folio must not change between its checksum and the end of its write.
        (*sb).s_iflags |= c::SB_I_STABLE_WRITES;
        (*sb).s_op = Tables::<T>::SUPER;
        (*sb).s_xattr = Tables::<T>::XATTR.as_ptr();
        // Our reads bypass the device's cache, where mkfs may have left its writes.
        to_result(c::sync_blockdev((*sb).s_bdev))
    }
}

/// Gives the superblock its state and its root, or neither: the VFS calls `put_super` only if
/// there is a root.
///
/// # Safety
///
/// `sb` has passed [`prepare`] for the same `T`.
unsafe fn open<T: Operations>(
    sb: *mut c::super_block,
    context: &Context,
    options: &T::Options,
) -> Result {
    // SAFETY: The superblock has an open device.
    let data = KBox::new(T::open(context, options, unsafe { Device::of(sb) })?, GFP_KERNEL)?;
    let uuid = T::uuid(&data);
    // SAFETY: The superblock is ours to fill in, and is a `SuperBlock<T>` once it has the box.
    // `d_make_root` takes the inode's reference even if it fails. The superblock is not active
    // yet, so no inode stays cached without a reference, and none outlives the box.
    unsafe {
        c::super_set_uuid(sb, uuid.as_ptr(), uuid.len() as u32);
        (*sb).s_fs_info = KBox::into_raw(data).cast();
        let rooted = T::start(context, SuperBlock::from_raw(sb)).and_then(|root| {
            (*sb).s_root = c::d_make_root(ARef::into_raw(root).as_ptr().cast());
            (!(*sb).s_root.is_null()).then_some(()).ok_or(ENOMEM)
        });
        if rooted.is_err() {
            super::super_block::put_super::<T>(sb);
        }
        rooted
    }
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
        T::remount(&context, options, SuperBlock::from_raw(sb))
    })
}
