// SPDX-License-Identifier: GPL-2.0

//! Locks and leases. The VFS keeps them, but only for a filesystem that lets it.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use libc::{F_GETLEASE, F_RDLCK, F_SETLEASE, F_UNLCK, F_WRLCK};
use rustix::fs::{flock, FlockOperation, OFlags};

use crate::harness::*;

pub const TESTS: &[Test] = &[case!(locks_conflict_across_links), case!(an_open_breaks_a_lease)];

fn locks_conflict_across_links(_: &Filesystem) -> Outcome {
    let first = open("file")?;
    fs::hard_link("file", "link")?;
    let second = open("link")?;
    lock_range(&first, F_WRLCK, 0..100)?;
    assert_errno(lock_range(&second, F_RDLCK, 99..101), Errno::AGAIN);
    lock_range(&second, F_WRLCK, 100..200)?;
    flock(&first, FlockOperation::LockExclusive)?;
    assert_errno(flock(&second, FlockOperation::NonBlockingLockShared), Errno::AGAIN);
    drop(first);
    lock_range(&second, F_WRLCK, 0..100)?;
    Ok(flock(&second, FlockOperation::NonBlockingLockExclusive)?)
}

fn lease(file: &File, command: i32, kind: i32) -> io::Result<i32> {
    // SAFETY: Both commands take an integer.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), command, kind) })
}

fn an_open_breaks_a_lease(_: &Filesystem) -> Outcome {
    // SAFETY: Ignoring a signal runs no code.
    unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
    fs::write("file", "data")?;
    for kind in [F_RDLCK, F_WRLCK] {
        let holder = File::open("file")?;
        lease(&holder, F_SETLEASE, kind)?;
        assert_eq!(lease(&holder, F_GETLEASE, 0)?, kind);
        assert_errno(open_with("file", OFlags::NONBLOCK), Errno::AGAIN);
        assert_eq!(lease(&holder, F_GETLEASE, 0)?, F_UNLCK, "it was not asked back");
        lease(&holder, F_SETLEASE, F_UNLCK)?;
        let _writer = open_with("file", OFlags::NONBLOCK)?;
        assert_errno(lease(&holder, F_SETLEASE, kind), Errno::AGAIN);
    }
    Ok(())
}
