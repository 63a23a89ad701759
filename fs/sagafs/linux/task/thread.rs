// SPDX-License-Identifier: GPL-2.0

//! A kernel thread that repeats a job, and that the freezer can stop between rounds.

use crate::linux::c;
use crate::linux::host::Device;
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, AtomicFlag, Release};
use kernel::sync::Arc;

/// What a [`Thread`] does.
pub(crate) trait Job: Send + Sync + 'static {
    /// Sleeps, with no lock held, until there may be work or until [`Job::wake`].
    fn wait(&self);
    /// Does a round of work.
    fn run(&self);
    /// Ends the present or the next [`Job::wait`].
    fn wake(&self);
}

struct Control<J> {
    job: J,
    stopping: AtomicFlag,
}

/// A running thread. Dropping it waits for the round in progress.
///
/// # Invariants
///
/// It owns a reference to `task`, which borrows `control`.
pub(crate) struct Thread<J: Job> {
    task: *mut c::task_struct,
    control: Arc<Control<J>>,
}

// SAFETY: Any thread may stop a kernel thread.
unsafe impl<J: Job> Send for Thread<J> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<J: Job> Sync for Thread<J> {}

impl<J: Job> Thread<J> {
    /// Starts a thread whose name is `prefix` and that of `device`.
    pub(crate) fn spawn(prefix: &CStr, device: &Device, job: J) -> Result<Self> {
        let control = Arc::new(Control { job, stopping: AtomicFlag::new(false) }, GFP_KERNEL)?;
        let argument = Arc::as_ptr(&control).cast_mut().cast();
        let (any_node, format, prefix) = (-1, c"%s%s".as_char_ptr(), prefix.as_char_ptr());
        let (body, name) = (repeat::<J>, device.name());
        // SAFETY: The format takes two C strings. `control` outlives the thread, as `drop` waits.
        let task = from_err_ptr(unsafe {
            c::kthread_create_on_node(Some(body), argument, any_node, format, prefix, name)
        })?;
        // SAFETY: The thread has not run yet, so it cannot have exited.
        unsafe { c::wake_up_process(c::get_task_struct(task)) };
        Ok(Self { task, control })
    }
}

impl<J: Job> Drop for Thread<J> {
    fn drop(&mut self) {
        self.control.stopping.store(true, Release);
        self.control.job.wake();
        // SAFETY: The reference keeps the task valid even if it has exited, and is given up here.
        unsafe { c::kthread_stop_put(self.task) };
    }
}

/// # Safety
///
/// It is the body of a kernel thread, which `control`, a `Control<J>`, outlives.
unsafe extern "C" fn repeat<J: Job>(control: *mut c_void) -> c_int {
    // SAFETY: By the caller's promise.
    let control = unsafe { &*control.cast::<Control<J>>() };
    // SAFETY: This is a kernel thread.
    unsafe { c::set_freezable() };
    while !control.stopping.load(Acquire) {
        control.job.wait();
        // SAFETY: This is a freezable kernel thread that holds no lock.
        unsafe { c::kthread_freezable_should_stop(core::ptr::null_mut()) };
        if !control.stopping.load(Acquire) {
            control.job.run();
        }
    }
    0
}
