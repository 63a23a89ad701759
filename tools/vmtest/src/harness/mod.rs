// SPDX-License-Identifier: GPL-2.0

//! What a test is, and the helpers that tests share.

pub mod asynchronous;
mod checks;
mod direct;
mod files;
mod filesets;
mod filesystem;
mod handle;
pub mod ioctls;
mod mapper;
pub mod nfs;
pub mod snapshot;
mod system;
mod write_log;

pub use checks::*;
pub use direct::*;
pub use files::*;
pub use filesets::*;
pub use filesystem::*;
pub use handle::*;
pub use mapper::*;
pub use system::*;
pub use write_log::*;

#[derive(Clone, Copy)]
pub struct Test {
    /// The full path of the function.
    path: &'static str,
    body: fn(&Filesystem) -> Outcome,
    device: &'static str,
    is_sagafs_only: bool,
    /// Whether it needs the debug kernel or the stock one, if it needs either.
    needs_debug_kernel: Option<bool>,
    is_only_when_named: bool,
}

/// Makes a [`Test`] of a function in the same module.
macro_rules! case {
    ($body:ident) => {
        Test::new(concat!(module_path!(), "::", stringify!($body)), $body)
    };
}
pub(crate) use case;

impl Test {
    pub const fn new(path: &'static str, body: fn(&Filesystem) -> Outcome) -> Self {
        Self {
            path,
            body,
            device: LARGE_DISK,
            is_sagafs_only: false,
            needs_debug_kernel: None,
            is_only_when_named: false,
        }
    }

    /// For a test that fills its disk, or reads all of it.
    pub const fn on_small_disk(self) -> Self {
        Self { device: SMALL_DISK, ..self }
    }

    pub const fn sagafs_only(self) -> Self {
        Self { is_sagafs_only: true, ..self }
    }

    pub const fn debug_kernel_only(self) -> Self {
        Self { needs_debug_kernel: Some(true), ..self.sagafs_only() }
    }

    /// For a test of a feature that the debug kernel is built without.
    pub const fn stock_kernel_only(self) -> Self {
        Self { needs_debug_kernel: Some(false), ..self }
    }

    /// For a test that takes too long for every run.
    pub const fn only_when_named(self) -> Self {
        Self { is_only_when_named: true, ..self }
    }

    /// Whether a run that asks for these parts of names, or for none, has this test.
    pub fn is_chosen_by(&self, parts: &[String]) -> bool {
        let name = self.name();
        if self.is_only_when_named {
            return parts.contains(&name);
        }
        parts.is_empty() || parts.iter().any(|part| name.contains(part))
    }

    pub fn applies_to(&self, kind: Kind) -> bool {
        (kind == Kind::Sagafs || !self.is_sagafs_only)
            && self.needs_debug_kernel.is_none_or(|needed| needed == is_debug_kernel())
    }

    /// The module and the function, as in `names::exchange`.
    pub fn name(&self) -> String {
        self.path.trim_start_matches("sagafs_vmtest::tests::").to_owned()
    }

    /// Panics if the test fails.
    pub fn run(&self, kind: Kind) {
        rustix::process::umask(0o022.into());
        let filesystem = Filesystem { kind, device: self.device };
        filesystem.format();
        filesystem.mount();
        let Ok(()) = (self.body)(&filesystem);

        // A test that leaves nothing mounted has done its own checks, or spoilt its disk on purpose.
        if is_mounted() {
            let before = snapshot::take();
            filesystem.remount();
            snapshot::assert_same(&before, &snapshot::take());
            filesystem.unmount();
            filesystem.fsck();
        }
    }
}

/// Undoes what a failed test may have left behind, so that the next one can start.
pub fn clean_up() {
    nfs::clean_up();
    let script = format!(
        "dmsetup resume --nolockfs {MAPPER_NAME}; fsfreeze -u {MOUNT_POINT}; \
         losetup -D; umount --recursive {MOUNT_POINT}; \
         umount --all --lazy --types sagafs; \
         dmsetup remove_all; blockdev --setrw {LARGE_DISK} {SMALL_DISK}"
    );
    // Most of these have nothing to undo, and fail.
    attempt("sh", &["-c", &script]);
}
