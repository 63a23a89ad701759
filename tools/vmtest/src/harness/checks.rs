// SPDX-License-Identifier: GPL-2.0

//! Ways for a test to fail, each of which names the test's own line.

use std::fmt::{Debug, Display};
use std::io;

pub use rustix::io::Errno;

/// An error that cannot exist: in a test, `?` panics on the spot, and so shows its line.
pub enum Failure {}

pub type Outcome<T = ()> = Result<T, Failure>;

impl<E: Display> From<E> for Failure {
    #[track_caller]
    fn from(error: E) -> Self {
        panic!("{error}")
    }
}

#[track_caller]
pub fn assert_errno<T: Debug>(result: Result<T, impl Into<io::Error>>, expected: Errno) {
    match result.map_err(Into::into) {
        Err(error) if Errno::from_io_error(&error) == Some(expected) => {}
        other => panic!("expected \"{expected}\", got {other:?}"),
    }
}

/// Like `assert_eq!`, but says where the first difference is and does not print the bytes.
#[track_caller]
pub fn assert_bytes(found: &[u8], expected: &[u8]) {
    if found == expected {
        return;
    }
    let lengths = format!("{} bytes, expected {}", found.len(), expected.len());
    match found.iter().zip(expected).position(|(a, b)| a != b) {
        Some(at) => panic!("byte {at} is {:#x}, not {:#x} ({lengths})", found[at], expected[at]),
        None => panic!("{lengths}"),
    }
}

#[track_caller]
pub fn assert_file(path: impl AsRef<std::path::Path>, expected: &[u8]) {
    let path = path.as_ref();
    match std::fs::read(path) {
        Ok(found) if found == expected => {}
        Ok(found) => {
            println!("{path:?} is wrong");
            assert_bytes(&found, expected);
        }
        Err(error) => panic!("cannot read {path:?}: {error}"),
    }
}
