// SPDX-License-Identifier: GPL-2.0

//! Random work for a fileset.

use super::images::{acl, make, noise, reflink, resize};
use fastrand::Rng;
use sagafs_core::format::{FileFlags, FileType, VnodeId};
use sagafs_core::sys::hosted::now;
use sagafs_core::{Attributes, Error, OpenFileset, RenameMode, Result, XattrMode};

/// Random operations of every kind on one fileset.
pub struct Workload {
    fileset: OpenFileset,
    /// Other filesets, whose blocks it shares.
    pub sources: Vec<OpenFileset>,
    dirs: Vec<VnodeId>,
    /// Some of these are gone.
    names: Vec<(VnodeId, String, VnodeId)>,
}

impl Workload {
    pub fn new(fileset: OpenFileset) -> Self {
        Self { fileset, sources: Vec::new(), dirs: vec![VnodeId::ROOT], names: Vec::new() }
    }

    /// The same, for a clone of the fileset.
    pub fn on(&self, fileset: OpenFileset) -> Self {
        Self { dirs: self.dirs.clone(), names: self.names.clone(), ..Self::new(fileset) }
    }

    /// Makes changes, with commits and checkpoints among them.
    pub fn run(&mut self, random: &mut Rng, steps: usize) {
        for _ in 0..steps {
            self.change(random, 1);
            match random.u32(..100) {
                0 => self.fileset.aggregate().checkpoints.checkpoint().unwrap(),
                1..=10 => self.fileset.aggregate().checkpoints.commit().unwrap(),
                _ => {}
            }
        }
    }

    pub fn change(&mut self, random: &mut Rng, steps: usize) {
        use Error::{Exists, Invalid, IsDirectory, NotDirectory, NotEmpty, NotFound, Stale};
        for _ in 0..steps {
            match self.step(random) {
                Ok(())
                | Err(
                    Exists | Invalid(_) | IsDirectory | NotDirectory | NotEmpty | NotFound | Stale,
                ) => {}
                Err(error) => panic!("{error}"),
            }
        }
    }

    fn step(&mut self, random: &mut Rng) -> Result<()> {
        let fileset = &self.fileset;
        let dir = *random.choice(&self.dirs).unwrap();
        let name = format!("{:x}{}", random.u32(..), "-".repeat(random.usize(..120)));
        let known = random.choice(&self.names).cloned();
        let (from, old, mut vnode) = known.unwrap_or((dir, name.clone(), VnodeId::ROOT));
        let longest = random.choice([100, 3000, 30_000]).unwrap();
        let length = random.usize(1..longest);
        let bytes = noise(random.u64(..), length);
        match random.u32(..52) {
            0..=11 => {
                vnode = make(fileset, dir, &name, FileType::Regular)?;
                fileset.write(vnode, 0, &bytes)?;
            }
            12..=13 => {
                vnode = make(fileset, dir, &name, FileType::Directory)?;
                self.dirs.push(vnode);
            }
            14 => vnode = make(fileset, dir, &name, FileType::Symlink)?,
            15 => vnode = make(fileset, dir, &name, FileType::Fifo)?,
            16..=17 => fileset.link(dir, name.as_bytes(), vnode, now())?,
            18..=20 => fileset.rename(
                from,
                old.as_bytes(),
                dir,
                name.as_bytes(),
                RenameMode::Replace,
                now(),
            )?,
            21..=23 => {
                fileset.unlink(from, old.as_bytes(), now())?;
                return if random.bool() { fileset.reclaim(vnode) } else { Ok(()) };
            }
            24 => return fileset.rmdir(from, old.as_bytes(), now()),
            25..=30 => return fileset.write(vnode, random.u64(..40_000), &bytes),
            31..=32 => return resize(fileset, vnode, random.u64(..40_000)),
            33..=36 => {
                let acl =
                    random.choice([None, Some(1), Some(2), Some(3), Some(200)]).unwrap().map(acl);
                return match random.u8(..4) {
                    0 => fileset.set_initial_acls(dir, [Some(acl.as_ref()); 2], now()),
                    _ => fileset.set_object_acl(vnode, acl.as_ref(), 0, now()).map(drop),
                };
            }
            37..=44 => {
                let Some(&(_, _, other)) = random.choice(&self.names) else { return Ok(()) };
                let source = self.sources.get(random.usize(..4));
                let source = match source {
                    Some(source) => (source, VnodeId(random.u64(2..60))),
                    None => (fileset, if random.u8(..4) == 0 { vnode } else { other }),
                };
                let start = random.u64(..4) * random.u64(..2);
                let (blocks, first) = (start..start + random.u64(1..9), random.u64(..12));
                let overlaps = first < blocks.end && start < first + blocks.end - start;
                let first = if source.1 == vnode && overlaps { blocks.end } else { first };
                return reflink(fileset, (vnode, first), source, blocks);
            }
            45..=47 => return fileset.preallocate(vnode, random.u64(..12)..random.u64(4..20)),
            48 => return fileset.punch(vnode, random.u64(..8)..random.u64(2..14)),
            49 => {
                let flags = Some(FileFlags::from_bits(random.u64(..16))?);
                return fileset.set_attributes(vnode, &Attributes { flags, ..Default::default() });
            }
            _ => {
                let value = Some(&bytes[..length.min(9000)]);
                return fileset.set_xattr(vnode, b"user.test", value, XattrMode::Any, now());
            }
        }
        self.names.push((dir, name, vnode));
        Ok(())
    }
}
