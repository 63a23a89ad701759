// SPDX-License-Identifier: GPL-2.0

//! One call of ioctl, and its argument in the caller's memory.

use crate::linux::fs::{copy_array, File, Inode};
use crate::linux::task::Caller;
use crate::linux::{c, require};
use crate::vfs::mount::busy::wait_while_busy;
use kernel::prelude::{Result, UserPtr, EINVAL, EPERM};
use kernel::transmute::{AsBytes, FromBytes};
use kernel::uaccess::UserSlice;

/// Identifies an open file, until the file is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileId(usize);

impl FileId {
    pub(crate) fn of(file: &File) -> Self {
        Self(file.as_raw().addr())
    }
}

pub(crate) struct Call<'a> {
    pub(crate) file: &'a File,
    /// Where the argument is.
    pub(crate) address: u64,
}

/// `len` bytes of the caller's memory.
pub(crate) fn user(address: u64, len: usize) -> UserSlice {
    UserSlice::new(UserPtr::from_addr(address as usize), len)
}

impl<'a> Call<'a> {
    pub(crate) fn inode(&self) -> &'a Inode {
        self.file.inode()
    }

    pub(crate) fn caller(&self) -> Caller<'a> {
        Caller { idmap: self.file.path().mount().idmap(), inode: self.inode() }
    }

    /// Fails unless the caller could set a user's attribute on this directory, and can search it.
    pub(crate) fn check_writable(&self) -> Result {
        require(!self.inode().has_flag(c::S_APPEND), EPERM)?;
        if self.inode().mode() & c::S_ISVTX != 0 {
            self.caller().authority()?;
        }
        self.caller().check(c::MAY_WRITE | c::MAY_EXEC)
    }

    /// Runs `work` with write access, and with the inode locked.
    pub(crate) fn locked<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        wait_while_busy(self.inode())?;
        self.file.writing(|| self.inode().locked(c::I_MUTEX_NORMAL, |_| work()))
    }

    /// Copies the argument in, lets `answer` change it, and if that succeeds copies it back.
    pub(crate) fn exchange<A: FromBytes + AsBytes>(
        &self,
        answer: impl FnOnce(&mut A) -> Result,
    ) -> Result {
        let mut copy = copy_array::<A>(self.address, 1)?;
        let argument = copy.first_mut().ok_or(EINVAL)?;
        answer(argument)?;
        user(self.address, size_of::<A>()).writer().write(argument)
    }

    /// Like [`Self::exchange`], but the argument is copied back after a failure too.
    pub(crate) fn exchange_always<A: FromBytes + AsBytes>(
        &self,
        answer: impl FnOnce(&mut A) -> Result,
    ) -> Result {
        let mut outcome = Ok(());
        self.exchange(|argument| {
            outcome = answer(argument);
            Ok(())
        })?;
        outcome
    }
}
