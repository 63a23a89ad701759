// SPDX-License-Identifier: GPL-2.0

//! The C declarations that bindgen generates from `bindings.h`.
//!
//! The set is separate from `kernel::bindings`, which lacks iomap and much of the VFS. Both
//! describe the same C types, so a pointer can be cast from one to the other.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

type __kernel_size_t = usize;
type __kernel_ssize_t = isize;

include!(env!("SAGAFS_BINDINGS"));
