//! What the tests and benchmarks add to the core: a file as a device, and short forms of calls.

mod file;

pub use file::FileDevice;

use sagafs_core::format::{FilesetId, Status, Timestamp, VnodeId, BLOCK_SIZE};
use sagafs_core::sys::Buffer;
use sagafs_core::{Aggregate, Error, Lifetime, NewVnode, OpenFileset, Operation, Owner};
use sagafs_core::{Placement, Registry, Result};

/// Stands in for the host's background threads.
pub trait AggregateExt {
    /// Cleans, checkpoints, commits and frees deleted filesets, as far as each is due.
    fn maintain(&self);
}

impl AggregateExt for Aggregate {
    fn maintain(&self) {
        self.run_cleaner();
        self.run_committer();
    }
}

/// Short forms of [`Registry::administer`].
pub trait RegistryExt {
    /// Makes an empty fileset.
    fn create_fileset(&self, name: &[u8], owner: Owner) -> Result<FilesetId>;
}

impl RegistryExt for Registry {
    fn create_fileset(&self, name: &[u8], owner: Owner) -> Result<FilesetId> {
        self.administer(&[Operation::Create { name, owner }], &mut None)?;
        Ok(self.fileset(name)?.id)
    }
}

/// Short forms of the operations on files.
pub trait FilesetExt {
    /// Makes a regular file with no links.
    fn create_unnamed(
        &self,
        dir: VnodeId,
        new: &NewVnode<'_>,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)>;

    /// Like [`OpenFileset::begin_write_for`], for new data.
    fn begin_write(&self, blocks: u64) -> Result<Placement>;

    /// Like [`OpenFileset::carry_buffer`], for a copy of `bytes`.
    fn carry(&self, vnode: VnodeId, first: u64, bytes: &[u8], size: u64) -> Result<bool>;
}

impl FilesetExt for OpenFileset {
    fn create_unnamed(
        &self,
        dir: VnodeId,
        new: &NewVnode<'_>,
        now: Timestamp,
    ) -> Result<(VnodeId, Status)> {
        self.create_as(dir, None, new, None, now)
    }

    fn begin_write(&self, blocks: u64) -> Result<Placement> {
        self.begin_write_for(Lifetime::Short, blocks)
    }

    fn carry(&self, vnode: VnodeId, first: u64, bytes: &[u8], size: u64) -> Result<bool> {
        let blocks = bytes.len() / BLOCK_SIZE;
        if bytes.len() != blocks * BLOCK_SIZE || !(1..=Self::CARRY_MAX_BLOCKS).contains(&blocks) {
            return Err(Error::Invalid("only a few whole blocks can be carried"));
        }
        let mut buffer = Buffer::zeroed(blocks)?;
        buffer.copy_from_slice(bytes);
        self.carry_buffer(vnode, first, buffer, size)
    }
}
