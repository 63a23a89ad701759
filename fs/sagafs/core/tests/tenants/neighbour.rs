// SPDX-License-Identifier: GPL-2.0

//! The tenant that stays within its quota. Every error is a failure.

use crate::overwrites::Dirty;
use crate::reserve::chmod;
use crate::rig::{filled, Rig};
use fastrand::Rng;
use sagafs_core::format::{VnodeId, BLOCK_BYTES};

const QUOTA_BLOCKS: u64 = 512;
const SMALL_FILES: usize = 100;
const DATABASE_BLOCKS: u64 = 200;

pub struct Neighbour {
    rig: Rig,
    rng: Rng,
    small: Vec<VnodeId>,
    database: VnodeId,
}

impl Neighbour {
    /// What it needs beyond what [`Self::new`] has stored: its quota, and the nodes of a change.
    pub const ROOM_BLOCKS: u64 = QUOTA_BLOCKS + 32;

    pub fn new(rig: &Rig, rng: Rng) -> Self {
        let rig = rig.fileset("neighbour");
        rig.set_quota(QUOTA_BLOCKS * BLOCK_BYTES);
        let small =
            (0..SMALL_FILES).map(|it| rig.put(&it.to_string(), &[1; 2000]).unwrap()).collect();
        let database = rig.put("database", &filled(1, DATABASE_BLOCKS as usize)).unwrap();
        Self { rig, rng, small, database }
    }

    /// Dirties all that `df` leaves it, beside overwrites. It ends with what it began with.
    pub fn use_whole_quota(&mut self) {
        let file = self.rig.create("scratch").unwrap();
        let left = self.rig.open.capacity().0.free_blocks;
        let overwrites = Dirty::of(&self.rig, self.database, 0..DATABASE_BLOCKS).unwrap();
        let appended = Dirty::of(&self.rig, file, 0..left).unwrap();
        if self.rng.u8(..4) == 0 {
            appended.write_back(2);
            overwrites.write_back(2);
        }
        self.rig.remove("scratch");
    }

    /// In some runs its small files are a clone's too.
    pub fn prepare_for_a_full_disk(&mut self) {
        if self.rng.bool() {
            self.rig.clone_as("neighbour.clone");
            self.rig.open.write(self.database, 0, &filled(3, DATABASE_BLOCKS as usize)).unwrap();
        }
        self.rig.put("young", &filled(4, 1)).unwrap();
    }

    pub fn change_in_place(&mut self) {
        chmod(&self.rig, self.small[self.rng.usize(..SMALL_FILES)]).unwrap();
        let first = self.rng.u64(..DATABASE_BLOCKS);
        Dirty::of(&self.rig, self.database, first..DATABASE_BLOCKS).unwrap().write_back(5);
        self.rig.aggregate.checkpoints.commit().unwrap();
    }

    /// Removes the files that free space.
    pub fn remove_all(self) {
        ["young", "database"].iter().for_each(|name| self.rig.remove(name));
    }
}
