//! The commands that compare filesets, and carry them to files and to other aggregates.

mod diff;
mod dump;
mod group;
mod place;
mod release;
mod relocate;
mod restore;
mod settings;

pub use diff::Diff;
pub use dump::Dump;
pub use group::{DumpGroup, RestoreGroup};
pub use place::Serve;
pub use release::Release;
pub use relocate::Move;
pub use restore::Restore;

use crate::backend::Handle;
use crate::text::{count, name::escape, output};
use anyhow::Result;
use sagafs_core::format::{Step, Steps};

/// What [`send`] has passed on.
struct Sent {
    bytes: u64,
    /// The files and directories among it that fsck has cut.
    cut: u64,
}

impl Sent {
    /// Says what is damaged, if anything is.
    fn damage(&self, name: &[u8]) -> Option<String> {
        let (name, files) = (escape(name), count(self.cut, "file"));
        (self.cut > 0).then(|| format!("{name} is damaged: fsck has cut {files} in it"))
    }

    fn warn_of_damage(&self, name: &[u8]) {
        if let Some(damage) = self.damage(name) {
            output::warn(format_args!("{damage}, and the copy lacks the same"));
        }
    }
}

/// Passes on the steps from `base` to `content`, showing progress.
fn send(
    doing: &'static str,
    content: &Handle,
    base: Option<&Handle>,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<Sent> {
    let progress =
        output::stream_progress(doing, base.is_none().then_some(content.content.visible));
    let mut cut = 0;
    content.send(base, &mut |batch| {
        for step in Steps::new(batch) {
            cut += u64::from(matches!(step?, (_, Step::Vnode { status, .. }) if status.cut));
        }
        take(batch).map(|()| progress.inc(batch.len() as u64))
    })?;
    Ok(Sent { bytes: progress.position(), cut })
}

/// Lets both ends of a pipe work at once on whole batches. It fails harmlessly on what is no pipe.
fn widen(pipe: impl std::os::fd::AsFd) {
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, sagafs_core::format::BATCH_MAX);
}
