//! A mounted aggregate for scenarios, and the settings of property tests.

use proptest::test_runner::{Config, RngSeed};
use sagafs_core::format::{FileType, Role, Settings, Superblock, VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::hosted::simulate;
use sagafs_core::sys::{now, Boxed, Shared};
use sagafs_core::volume::read_superblock;
use sagafs_core::{Aggregate, Error, Mapping, OpenFileset, OpenOptions, Operation};
use sagafs_core::{Report, Result};
use sagafs_sim::disk::Disk;
use sagafs_sim::host::{self, new_vnode, OWNER};
use sagafs_testkit::RegistryExt;
use std::sync::Arc;

pub const ROOT: VnodeId = VnodeId::ROOT;

/// The same cases on every run.
pub fn cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Whole blocks of one byte, which the disk stores for nothing.
pub fn filled(byte: u8, blocks: usize) -> Vec<u8> {
    vec![byte; blocks * BLOCK_SIZE]
}

/// One fileset of an open aggregate.
#[derive(Clone)]
pub struct Rig {
    pub disk: Arc<Disk>,
    pub aggregate: Shared<Aggregate>,
    pub open: OpenFileset,
}

impl Rig {
    /// Formats and mounts a disk, with a simulated clock.
    pub fn new(mebibytes: u64) -> Self {
        simulate(1);
        Self::mount(host::formatted(mebibytes))
    }

    pub fn mount(disk: Arc<Disk>) -> Self {
        let rig = Self::read_only(disk, &OpenOptions::default()).unwrap();
        rig.aggregate.start_writing().unwrap();
        rig.open.reclaim_orphans().unwrap();
        rig
    }

    pub fn read_only(disk: Arc<Disk>, options: &OpenOptions) -> Result<Self> {
        let aggregate = Aggregate::open(disk.device(), options)?;
        Ok(Self { open: OpenFileset::open(&aggregate, b"root")?, disk, aggregate })
    }

    /// The fileset called `name`, which is made if it is missing.
    pub fn fileset(&self, name: &str) -> Self {
        let made = self.aggregate.registry.create_fileset(name.as_bytes(), OWNER);
        assert!(matches!(made, Ok(_) | Err(Error::Exists)), "{made:?}");
        self.fileset_at(name)
    }

    /// The fileset called `name`, which exists.
    pub fn fileset_at(&self, name: &str) -> Self {
        Self { open: OpenFileset::open(&self.aggregate, name.as_bytes()).unwrap(), ..self.clone() }
    }

    /// Makes a read-only clone.
    pub fn clone_as(&self, name: &str) {
        self.try_clone_as(name).unwrap();
    }

    pub fn try_clone_as(&self, name: &str) -> Result<()> {
        let (source, name) = (&self.open.name(), name.as_bytes());
        let clone = Operation::Clone { source, name, role: Role::Clone, replace: false };
        self.aggregate.registry.administer(&[clone], &mut None)
    }

    pub fn set_quota(&self, quota: u64) {
        let (name, settings) = (&self.open.name(), &Settings { quota, ..Settings::default() });
        self.aggregate
            .registry
            .administer(&[Operation::Set { name, settings }], &mut None)
            .unwrap();
    }

    /// The report, once all that is deleted has been freed and all that is dirty written.
    pub fn settled(&self) -> Report {
        self.aggregate.registry.finish_deletions().unwrap();
        self.aggregate.checkpoints.checkpoint().unwrap();
        self.aggregate.space.report().unwrap()
    }

    /// What is left if the power fails now, and the disk's cache is lost.
    pub fn wreck(&self) -> Arc<Disk> {
        Disk::new(self.disk.durable())
    }

    /// Cuts the power, checks the disk, and mounts it.
    pub fn crash(&self) -> Self {
        host::assert_fsck_clean(&self.wreck());
        Self::mount(self.wreck())
    }

    pub fn unmount(&self) -> Arc<Disk> {
        self.aggregate.stop_writing().unwrap();
        self.wreck()
    }

    pub fn remount(&self) -> Self {
        self.unmount();
        self.crash()
    }

    pub fn create(&self, name: &str) -> Result<VnodeId> {
        Ok(self.open.create(ROOT, name.as_bytes(), &new_vnode(FileType::Regular), now())?.0)
    }

    /// Makes a file that holds `bytes`.
    pub fn put(&self, name: &str, bytes: &[u8]) -> Result<VnodeId> {
        let vnode = self.create(name)?;
        self.open.write(vnode, 0, bytes).map(|()| vnode)
    }

    pub fn find(&self, name: &str) -> Option<VnodeId> {
        self.open.lookup(ROOT, name.as_bytes()).unwrap().map(|entry| entry.vnode)
    }

    /// All of a file.
    pub fn get(&self, name: &str) -> Result<Vec<u8>> {
        let vnode = self.open.lookup(ROOT, name.as_bytes())?.ok_or(Error::NotFound)?.vnode;
        let mut bytes = vec![0; self.open.status(vnode)?.size as usize];
        self.open.read(vnode, 0, &mut bytes).map(|_| bytes)
    }

    pub fn read_block(&self, vnode: VnodeId, block: u64) -> Result<Vec<u8>> {
        let mut bytes = filled(0, 1);
        self.open.read(vnode, block * BLOCK_BYTES, &mut bytes).map(|_| bytes)
    }

    pub fn remove(&self, name: &str) {
        let vnode = self.find(name).unwrap();
        self.open.unlink(ROOT, name.as_bytes(), now()).unwrap();
        self.open.reclaim(vnode).unwrap();
    }

    /// Where a block of a file is on the disk.
    pub fn place_of(&self, vnode: VnodeId, block: u64) -> u64 {
        match self.open.map(vnode, block, 1).unwrap() {
            Mapping::Stored(stored) => stored.place().0,
            _ => panic!("block {block} is not on the disk"),
        }
    }

    /// The newest durable checkpoint.
    pub fn superblock(&self) -> Boxed<Superblock> {
        read_superblock(&self.wreck().device(), false).unwrap().superblock
    }

    /// The places of the flushed commit records after that checkpoint, in order.
    pub fn records(&self) -> Vec<u64> {
        host::records(&self.disk.durable()).iter().map(|record| record.place.0).collect()
    }
}

/// Requires that the core has logged a line with all of `words` since the last call.
#[track_caller]
pub fn assert_logged(words: &[&str]) {
    let lines = host::take_complaints();
    let found = lines.iter().any(|line| words.iter().all(|word| line.contains(word)));
    assert!(found, "no line has {words:?}: {lines:?}");
}
