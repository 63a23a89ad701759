// SPDX-License-Identifier: GPL-2.0

//! What the Makefile does.
//!
//! A Rust module must be built by the very compiler that built its kernel, so `setup` makes a
//! Debian root with both in a cache outside the checkout. `build` compiles the module inside that
//! root and the tools outside it, and `vm` boots an image of the same root. Once set up, the cache
//! is only read, and all output goes under the checkout's `build/`, so checkouts can share it.

pub mod bench;
pub mod build;
pub mod cache;
pub mod process;
pub mod sandbox;
pub mod setup;
pub mod suite;
pub mod vm;
