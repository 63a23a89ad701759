// SPDX-License-Identifier: GPL-2.0

//! The tenant that tries to take much for little quota, with what an unprivileged user can do. Its
//! clones are those that an administrator's history would make.

use super::Reached;
use crate::overwrites::Dirty;
use crate::reflinks::reflink;
use crate::reserve::chmod;
use crate::rig::{filled, Rig, ROOT};
use fastrand::Rng;
use sagafs_core::format::{FileType, MoveList, Timestamp, VnodeId, BLOCK_BYTES, SEGMENT_BLOCKS};
use sagafs_core::sys::{crc32c, now};
use sagafs_core::{Attributes, FileFlags, NewVnode, Operation, RenameMode, Result, XattrMode};
use sagafs_sim::acls::{naming, LOCAL};
use sagafs_sim::host::new_vnode;
use sagafs_testkit::FilesetExt;
use std::collections::VecDeque;

pub struct Hostile {
    rig: Rig,
    rng: Rng,
    /// The regular files that have a name in the root.
    files: Vec<(Vec<u8>, VnodeId)>,
    /// The files that it keeps open without a name.
    orphans: Vec<VnodeId>,
    names: u64,
    dirty: Option<Dirty>,
    clones: VecDeque<String>,
    clones_max: usize,
}

type Action = fn(&mut Hostile) -> Result<()>;

const ACTIONS: &[Action] = &[
    Hostile::create_many,
    Hostile::create_other_types,
    Hostile::thin_out,
    Hostile::thin_out,
    Hostile::clear,
    Hostile::multiply_inline_data,
    Hostile::cut_inline_data,
    Hostile::scatter_blocks,
    Hostile::scatter_preallocation,
    Hostile::shred_reflinks,
    Hostile::leave_leaves_nearly_empty,
    Hostile::leave_leaves_nearly_empty,
    Hostile::fail_large_changes,
    Hostile::give_each_its_own_acl,
    Hostile::lengthen_statuses,
    Hostile::move_names,
    Hostile::hold_dirty_blocks,
    Hostile::hold_dirty_blocks,
];

impl Hostile {
    pub fn new(rig: &Rig, quota: u64, clones_max: usize, rng: Rng) -> Self {
        let rig = rig.fileset("hostile");
        rig.set_quota(quota);
        let (files, orphans, clones) = Default::default();
        Self { rig, rng, files, orphans, names: 0, dirty: None, clones, clones_max }
    }

    /// Takes one action, as far as it is let.
    pub fn act(&mut self, reached: &mut Reached) -> Result<()> {
        let is_dirty = self.dirty.is_some();
        if self.clones_max > 0 && self.rng.u8(..if is_dirty { 3 } else { 8 }) == 0 {
            return self.make_clone(reached);
        }
        ACTIONS[self.rng.usize(..ACTIONS.len())](self)
    }

    /// The visible usage of the fileset with its dirty blocks, and of each of its clones.
    pub fn usages(&self) -> Vec<u64> {
        let (record, space) = (self.rig.open.record(), self.rig.open.capacity().0);
        let counted = (space.total_blocks - space.free_blocks) * BLOCK_BYTES;
        let clones = self
            .clones
            .iter()
            .map(|it| self.rig.aggregate.registry.fileset(it.as_bytes()).unwrap());
        [counted.max(record.visible())].into_iter().chain(clones.map(|it| it.visible())).collect()
    }

    pub fn make_clone(&mut self, reached: &mut Reached) -> Result<()> {
        if self.clones.len() >= self.clones_max.max(1) {
            let name = self.clones.pop_front().unwrap();
            self.rig
                .aggregate
                .registry
                .administer(&[Operation::Delete { name: name.as_bytes() }], &mut None)?;
        }
        let name = format!("clone{}", reached.clones);
        self.rig.try_clone_as(&name)?;
        self.clones.push_back(name);
        reached.clones += 1;
        reached.clones_while_dirty += u64::from(self.dirty.is_some());
        Ok(())
    }

    pub fn write_back(&mut self) {
        if let Some(dirty) = self.dirty.take() {
            dirty.write_back(7);
        }
    }

    fn new_name(&mut self, length: usize) -> Vec<u8> {
        self.names += 1;
        format!("{:_<length$x}", self.names).into_bytes()
    }

    fn create(&mut self, name_length: usize) -> Result<VnodeId> {
        let name = self.new_name(name_length);
        let file = self.rig.open.create(ROOT, &name, &new_vnode(FileType::Regular), now())?.0;
        self.files.push((name, file));
        Ok(file)
    }

    /// A host writes a file back before its blocks are removed or shared.
    fn settle(&mut self, file: VnodeId) {
        if self.dirty.as_ref().is_some_and(|dirty| dirty.file == file) {
            self.write_back();
        }
    }

    fn some_files(&mut self) -> Vec<VnodeId> {
        let every = self.rng.usize(1..4);
        self.files.iter().step_by(every).map(|(_, file)| *file).collect()
    }

    fn truncate(&self, file: VnodeId, size: u64) -> Result<()> {
        self.rig
            .open
            .set_attributes(file, &Attributes { size: Some(size), ..Attributes::default() })
    }

    fn set_xattr(&self, file: VnodeId, name: &[u8], length: Option<usize>) -> Result<()> {
        let value = length.map(|length| vec![1; length]);
        self.rig.open.set_xattr(file, name, value.as_deref(), XattrMode::Any, now())
    }

    fn create_many(&mut self) -> Result<()> {
        let name_length = [1, 1, 255][self.rng.usize(..3)];
        let bytes = vec![1; [0, 1, 2100, 4097][self.rng.usize(..4)]];
        for _ in 0..self.rng.usize(..1500) {
            let file = self.create(name_length)?;
            self.rig.open.write(file, 0, &bytes)?;
        }
        Ok(())
    }

    fn create_other_types(&mut self) -> Result<()> {
        let target = vec![b'x'; self.rng.usize(1..4096)];
        let link = NewVnode { target: &target, ..new_vnode(FileType::Symlink) };
        for _ in 0..self.rng.usize(..10) {
            for new in [link, new_vnode(FileType::Directory), new_vnode(FileType::Fifo)] {
                let name = self.new_name(1);
                self.rig.open.create(ROOT, &name, &new, now())?;
            }
        }
        for _ in 0..self.rng.usize(..300) {
            self.orphans
                .push(self.rig.open.create_unnamed(ROOT, &new_vnode(FileType::Regular), now())?.0);
        }
        Ok(())
    }

    /// Removes all the files but every so many.
    fn keep_every(&mut self, every: usize) -> Result<()> {
        for index in (0..self.files.len()).rev().filter(|index| (index + 1) % every != 0) {
            self.rig.open.unlink(ROOT, &self.files[index].0, now())?;
            let (_, file) = self.files.remove(index);
            self.settle(file);
            self.rig.open.reclaim(file)?;
        }
        Ok(())
    }

    fn thin_out(&mut self) -> Result<()> {
        let every = [2, 5, 50][self.rng.usize(..3)];
        self.keep_every(every)
    }

    fn clear(&mut self) -> Result<()> {
        self.keep_every(usize::MAX)?;
        self.orphans.drain(..).try_for_each(|file| self.rig.open.reclaim(file))
    }

    fn multiply_inline_data(&mut self) -> Result<()> {
        let file = self.create(1)?;
        self.rig.open.write(file, 0, b"x")?;
        for blocks in (0..self.rng.u32(4..17)).map(|round| 1 << round) {
            self.truncate(file, blocks * BLOCK_BYTES)?;
            reflink(&self.rig, (file, blocks), (&self.rig, file), 0..blocks)?;
        }
        Ok(())
    }

    fn cut_inline_data(&mut self) -> Result<()> {
        let (source, file) = (self.create(1)?, self.create(1)?);
        self.rig.open.write(source, 0, &[1; 3000])?;
        (0..self.rng.u64(..3000)).try_for_each(|block| {
            reflink(&self.rig, (file, block), (&self.rig, source), 0..1)?;
            self.truncate(file, block * BLOCK_BYTES + 1)
        })
    }

    /// Each block is alone in its span, and so a run in the map.
    fn scatter_blocks(&mut self) -> Result<()> {
        let file = self.create(1)?;
        let flags = self.rng.bool().then_some(FileFlags::STREAM);
        self.rig.open.set_attributes(file, &Attributes { flags, ..Attributes::default() })?;
        let (open, checksum) = (&self.rig.open, crc32c(&filled(1, 1)));
        for block in (0..self.rng.u64(..100)).map(|index| index << 30) {
            open.reserve(1)?;
            let placement = open.begin_write(SEGMENT_BLOCKS).unwrap();
            self.rig.disk.fill(placement.place().0..placement.place().0 + 1, 1);
            open.finish_write(placement, file, block, &[checksum], (block + 1) * BLOCK_BYTES)
                .unwrap();
            open.release(1);
        }
        self.rig.open.write(file, 0, &filled(1, 20))
    }

    fn scatter_preallocation(&mut self) -> Result<()> {
        let file = self.create(1)?;
        let mut blocks = (0..self.rng.u64(..200)).map(|index| index << 40);
        blocks.try_for_each(|block| self.rig.open.preallocate(file, block..block + 1))
    }

    /// Gives neighbouring blocks different counts of references, also blocks of another fileset.
    fn shred_reflinks(&mut self) -> Result<()> {
        let (source, count) = (self.create(1)?, self.rng.u64(1..40));
        self.rig.open.write(source, 0, &filled(1, count as usize))?;
        let other = self.rig.fileset_at("root");
        let public = other.find("public").map_or_else(|| other.put("public", &filled(1, 2)), Ok)?;
        reflink(&self.rig, (source, count), (&other, public), 0..2)?;
        for _ in 0..self.rng.u8(..10) {
            let copy = self.create(1)?;
            reflink(&self.rig, (copy, 0), (&self.rig, source), 0..count + 2)?;
            let mut holes = (0..count).step_by(self.rng.usize(2..5));
            holes.try_for_each(|block| self.rig.open.punch(copy, block..block + 1))?;
        }
        Ok(())
    }

    /// Puts leaves full of attributes between small items, and removes the attributes.
    fn leave_leaves_nearly_empty(&mut self) -> Result<()> {
        let (length, batch) = (self.rng.usize(8000..40_000), self.rng.usize(1..5));
        let left = [None, None, Some(4050)][self.rng.usize(..3)];
        for _ in 0..self.rng.usize(..150) {
            let files = (0..batch).map(|_| self.create(1)).collect::<Result<Vec<_>>>()?;
            files.iter().try_for_each(|&file| self.set_xattr(file, b"user.a", Some(length)))?;
            files.iter().try_for_each(|&file| self.set_xattr(file, b"user.a", left))?;
        }
        Ok(())
    }

    /// A change that is refused has split leaves before it is undone.
    fn fail_large_changes(&mut self) -> Result<()> {
        let files = self.some_files();
        let ballast = self.create(1)?;
        let left = self.rig.open.capacity().0.free_blocks;
        self.rig.open.preallocate(ballast, 0..left.saturating_sub(4))?;
        let set = files.iter().take(300).map(|&file| self.set_xattr(file, b"user.b", Some(65_536)));
        let outcome = set.fold(Ok(()), Result::and);
        self.rig.open.punch(ballast, 0..u64::MAX).and(outcome)
    }

    fn give_each_its_own_acl(&mut self) -> Result<()> {
        for file in self.some_files().into_iter().take(200) {
            let acl = naming(self.rng.u32(1..20), LOCAL, self.rng.u16(..0o1000));
            self.rig.open.set_object_acl(file, self.rng.bool().then_some(&acl), 0, now())?;
        }
        Ok(())
    }

    fn lengthen_statuses(&mut self) -> Result<()> {
        let [atime, mtime] = [1, 2].map(|it| Timestamp { seconds: it << 60, nanoseconds: 0 });
        self.some_files().into_iter().try_for_each(|file| {
            self.rig.open.set_access_time(file, atime)?;
            chmod(&self.rig, file)?;
            self.rig
                .open
                .set_attributes(file, &Attributes { mtime: Some(mtime), ..Default::default() })
        })
    }

    /// Renames files, singly and in a commit, and gives one a name more for a while.
    fn move_names(&mut self) -> Result<()> {
        let (length, count) = (self.rng.usize(1..256), self.files.len().min(200));
        let names = Vec::from_iter((0..count).map(|_| self.new_name(length)));
        let (open, mut moves) = (&self.rig.open, MoveList::default());
        let (single, together) = self.files[..count].split_at_mut(count / 2);
        for ((old, file), new) in single.iter_mut().zip(&names) {
            open.rename(ROOT, old, ROOT, new, RenameMode::Replace, now())?;
            old.clone_from(new);
            if open.lookup(ROOT, b"link")?.is_none()
                && open.link(ROOT, b"link", *file, now()).is_ok()
            {
                open.unlink(ROOT, b"link", now()).expect("its leaves are the fileset's own");
            }
        }
        for ((old, _), new) in together.iter().zip(&names[count / 2..]) {
            moves.push(sagafs_core::format::Move { from: (ROOT, old), to: Some((ROOT, new)) })?;
        }
        open.move_all(&moves, ROOT, None, now())?;
        together
            .iter_mut()
            .zip(&names[count / 2..])
            .for_each(|((old, _), new)| old.clone_from(new));
        Ok(())
    }

    /// Leaves blocks dirty while others act: new ones, overwrites, and preallocated ones.
    fn hold_dirty_blocks(&mut self) -> Result<()> {
        self.write_back();
        let file = self.create(1)?;
        let count = self.rng.u64(..=self.rig.open.capacity().0.free_blocks);
        match self.rng.u8(..3) {
            0 => self.rig.open.write(file, 0, &filled(1, count as usize))?,
            1 => self.rig.open.preallocate(file, 0..count)?,
            _ => {}
        }
        self.dirty = Some(Dirty::of(&self.rig, file, (0..count).rev())?);
        Ok(())
    }
}
