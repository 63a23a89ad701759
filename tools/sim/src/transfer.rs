//! What a host does to carry a fileset as steps, with calls that stop at any point.

use fastrand::Rng;
use sagafs_core::format::{Step, VnodeId, BATCH_MAX, BATCH_MIN};
use sagafs_core::{Cursor, Export, Parts, Result, Snapshot};

/// Takes a batch of steps.
pub type Take<'a> = dyn FnMut(&[u8]) -> Result<()> + 'a;

/// Comes after every vnode.
pub const NO_END: VnodeId = VnodeId(u64::MAX);

/// The batch that holds `steps`.
pub fn encode(steps: &[(VnodeId, Step<'_>)]) -> Vec<u8> {
    let mut batch = vec![0; steps.iter().map(|(_, step)| step.size()).sum()];
    let mut room = &mut batch[..];
    steps.iter().for_each(|(vnode, step)| step.encode(*vnode, &mut room));
    batch
}

/// Makes an export from the vnode `first` on. As in the ioctl, only the cursor's bytes are kept
/// between calls.
pub fn export(
    export: Export<'_>,
    first: VnodeId,
    rng: &mut Rng,
    take: &mut Take<'_>,
) -> Result<()> {
    let sizes = [200, 5000, 20_000, BATCH_MIN, BATCH_MAX];
    let (usual, stretches) = (sizes[rng.usize(..sizes.len())], [1, 2, 1000][rng.usize(..3)]);
    let (mut kept, mut batch) = ([0; Cursor::SIZE], vec![0xee; usual]);
    loop {
        let (before, mut cursor) = (kept, Cursor::decode(&kept, first)?);
        let (length, finished) = export.next_within(&mut cursor, &mut batch, stretches)?;
        cursor.encode(&mut kept);
        take(&batch[..length])?;
        if finished {
            return Ok(());
        }
        let is_stuck = kept == before && length == 0;
        assert!(!is_stuck || batch.len() < BATCH_MIN, "an export gets no further");
        batch.resize(if is_stuck { 2 * batch.len() } else { usual }, 0xee);
    }
}

/// Makes all the steps that turn `base` into `snapshot`.
pub fn send(
    snapshot: &Snapshot,
    base: Option<&Snapshot>,
    rng: &mut Rng,
    take: &mut Take<'_>,
) -> Result<()> {
    for parts in Parts::PASSES {
        export(Export { snapshot, base, parts, end: NO_END }, VnodeId::ROOT, rng, take)?;
    }
    let totals = snapshot.record().totals;
    let end = Step::End { next_vnode: totals.next_vnode, version: totals.version };
    take(&encode(&[(VnodeId::FILESET, end)]))
}
