//! The core as a Cargo crate. Kbuild mounts the same `mod.rs` at the same path, `crate::core`.

#![no_std]

extern crate std;

#[path = "mod.rs"]
mod core;

pub use crate::core::*;
