// SPDX-License-Identifier: GPL-2.0

//! Many empty files, and the operations that are timed among them.

use anyhow::{Context, Result};
use fastrand::Rng;
use sagafs_core::format::{FileType, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::{NewVnode, OpenFileset};

use super::image::OWNER;
use crate::system::timed;

/// The names of files, which have no order.
pub fn name(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Up to `amount` different numbers below `count`, in no order.
pub fn choose(random: &mut Rng, count: u64, amount: usize) -> Vec<u64> {
    let mut numbers = random.choose_multiple(0..count, amount);
    random.shuffle(&mut numbers);
    numbers
}

/// Numbered files, in directories of a fixed size.
pub struct Population {
    in_directory: u64,
    directories: Vec<VnodeId>,
}

fn make(on: &OpenFileset, parent: VnodeId, number: u64, file_type: FileType) -> Result<VnodeId> {
    let new = NewVnode { file_type, owner: OWNER, device: Default::default(), target: &[] };
    Ok(on.create(parent, name(number).as_bytes(), &new, now())?.0)
}

/// Does `work` for each number. Returns the seconds for one, with its share of a checkpoint.
fn time_each(
    on: &OpenFileset,
    numbers: impl IntoIterator<Item = u64>,
    work: impl FnMut(u64) -> Result<()>,
) -> Result<f64> {
    let mut count = 0;
    let ((), seconds) = timed(|| {
        numbers.into_iter().inspect(|_| count += 1).try_for_each(work)?;
        Ok(on.aggregate().checkpoints.checkpoint()?)
    })?;
    Ok(seconds / f64::from(count))
}

impl Population {
    /// Also returns the seconds that each file took.
    pub fn grow(on: &OpenFileset, in_directory: u64, count: u64) -> Result<(Self, f64)> {
        let mut files = Self { in_directory, directories: Vec::new() };
        let each = time_each(on, 0..count, |number| {
            if number.is_multiple_of(in_directory) {
                files.directories.push(make(on, VnodeId::ROOT, number, FileType::Directory)?);
            }
            files.create(on, number)
        })?;
        Ok((files, each))
    }

    fn parent(&self, number: u64) -> VnodeId {
        self.directories[(number / self.in_directory) as usize]
    }

    fn create(&self, on: &OpenFileset, number: u64) -> Result<()> {
        make(on, self.parent(number), number, FileType::Regular).map(drop)
    }

    fn look_up(&self, on: &OpenFileset, number: u64) -> Result<VnodeId> {
        let entry = on.lookup(self.parent(number), name(number).as_bytes())?;
        let vnode = entry.context("a file is missing")?.vnode;
        Ok(on.status(vnode).map(|_| vnode)?)
    }

    fn remove(&self, on: &OpenFileset, number: u64) -> Result<()> {
        let vnode = self.look_up(on, number)?;
        on.unlink(self.parent(number), name(number).as_bytes(), now())?;
        Ok(on.reclaim(vnode)?)
    }

    /// Seconds to look at one of the files that `choose` gives, to remove one of those that it
    /// gives next, and to create it again.
    pub fn sample(
        &self,
        on: &OpenFileset,
        mut choose: impl FnMut() -> Vec<u64>,
    ) -> Result<[f64; 3]> {
        let looking = time_each(on, choose(), |it| self.look_up(on, it).map(drop))?;
        let chosen = choose();
        let removing = time_each(on, chosen.iter().copied(), |it| self.remove(on, it))?;
        Ok([looking, removing, time_each(on, chosen, |it| self.create(on, it))?])
    }
}
