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
use crate::text::output;
use anyhow::Result;

/// Passes on the steps from `base` to `content`, showing progress. Returns how many bytes they took.
fn send(
    doing: &'static str,
    content: &Handle,
    base: Option<&Handle>,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<u64> {
    let progress =
        output::stream_progress(doing, base.is_none().then_some(content.content.visible));
    content.send(base, &mut |batch| take(batch).map(|()| progress.inc(batch.len() as u64)))?;
    Ok(progress.position())
}

/// Lets both ends of a pipe work at once on whole batches. It fails harmlessly on what is no pipe.
fn widen(pipe: impl std::os::fd::AsFd) {
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, sagafs_core::format::BATCH_MAX);
}
