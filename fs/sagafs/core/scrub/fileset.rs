// SPDX-License-Identifier: GPL-2.0

//! Scrubbing the tree and the data of one fileset.

use super::session::{Session, Visit};
use super::suspects::Stretch;
use super::{Finding, Scrub, Stage};
use crate::core::format::{Address, Content, Extent, Item, Key, NodePointer, VnodeId, BLOCK_SIZE};
use crate::core::space::Loader;
use crate::core::sys::{Buffer, Shared};
use crate::core::tree::Node;
use crate::core::{Aggregate, Error, Mapping, OpenFileset, Result};
use core::ops::Range;

/// The rest of an extent that has blocks on the device.
struct Piece {
    vnode: VnodeId,
    blocks: Range<u64>,
    address: Address,
}

/// Blocks of a file that are bad, and why.
type Damage = (Range<u64>, Error);

impl Scrub {
    /// Checks a leaf or a part of an extent, or passes over a subtree.
    pub(super) fn check_fileset(
        &mut self,
        aggregate: &Shared<Aggregate>,
        session: &mut Session,
    ) -> Result<Option<Finding>> {
        let Some(visit) = self.follow(aggregate, session)? else { return Ok(None) };
        let fileset = match OpenFileset::open_id(aggregate, visit.id) {
            Err(Error::NoFileset) => return session.end_visit(false).map(|()| None),
            fileset => fileset?,
        };
        let is_reported = visit.is_visible || fileset.is_mounted();

        if self.stage == Stage::DeadList {
            return self.check_dead_list(&fileset, session).map(|it| it.filter(|_| is_reported));
        }

        let mut limit = Key::new();
        let finding = match self.next_piece(&fileset, &visit, session, &mut limit) {
            Ok(Some(piece)) => {
                let (next, damage) = self.check_blocks(&fileset, session, &piece)?;
                let Piece { vnode, blocks: Range { end, .. }, .. } = piece;
                if let Some((blocks, _)) = &damage {
                    session.suspects.add(Stretch::of_blocks(vnode, blocks))?;
                }
                let finding = damage.filter(|_| is_reported).map(|(blocks, error)| {
                    fileset.report_damage(vnode, blocks.start, error);
                    Finding::BadData(visit.id, vnode, blocks)
                });
                let (last, block) = if next < end { (end - 1, next) } else { (end, 0) };
                let key = Item::Data(last).key(vnode);
                if limit.is_empty() || key[..] < limit[..] {
                    (self.stage, self.key, self.block) = (Stage::Data, key, block);
                    return Ok(finding);
                }
                finding
            }
            Ok(None) => None,
            Err(error) if error.is_damage() || matches!(error, Error::ReadFailed(_)) => {
                let covered = Stretch::of_keys(&self.key, &limit);
                session.suspects.add(covered)?;
                is_reported.then(|| Finding::BadNode(visit.id, covered.vnodes()))
            }
            Err(error) => return Err(error),
        };
        (self.stage, self.key) = (Stage::Nodes, limit);
        match limit.is_empty() {
            true if fileset.fileset.with_record(|it| it.dead.is_some()) => {
                self.stage = Stage::DeadList
            }
            true => session.end_visit(true)?,
            false => {}
        }
        // The cursor leaves a finished fileset at once. A failure comes again in the next step.
        let _ = self.follow(aggregate, session);
        Ok(finding)
    }

    /// Checks a leaf of the fileset's dead list.
    #[inline(never)]
    fn check_dead_list(
        &mut self,
        open: &OpenFileset,
        session: &mut Session,
    ) -> Result<Option<Finding>> {
        let (space, mut limit) = (&open.aggregate.space, Key::new());
        let verified = &mut self.verified_blocks;
        let finding = match open.fileset.verify_dead_list(space, &self.key, &mut limit, verified) {
            Ok(()) => None,
            Err(error) if error.is_damage() || matches!(error, Error::ReadFailed(_)) => {
                Some(Finding::BadNode(open.id(), VnodeId(0)..VnodeId(0)))
            }
            Err(error) => return Err(error),
        };
        self.key = limit;
        if limit.is_empty() {
            session.end_visit(true)?;
            self.stage = Stage::Nodes;
            let _ = self.follow(&open.aggregate, session);
        }
        Ok(finding)
    }

    /// Moves the cursor to the fileset whose turn it is, or to the end.
    fn follow(&mut self, aggregate: &Aggregate, session: &mut Session) -> Result<Option<Visit>> {
        let visit = session.visit(aggregate)?;
        match visit {
            None => self.stage = Stage::Finished,
            Some(Visit { id, .. }) if id.0 == self.fileset => {}
            Some(Visit { id, .. }) => {
                (self.stage, self.fileset, self.key) = (Stage::Nodes, id.0, Key::new())
            }
        }
        Ok(visit)
    }

    /// The next blocks to check in the leaf at the key. On entering the leaf, it checks the nodes.
    fn next_piece(
        &mut self,
        fileset: &OpenFileset,
        visit: &Visit,
        session: &Session,
        limit: &mut Key,
    ) -> Result<Option<Piece>> {
        let Self { stage, key, block, verified_blocks, .. } = self;
        let is_verified =
            |birth, stretch: Stretch| birth <= visit.floor && !session.suspects.overlap(&stretch);
        let before = *verified_blocks;
        let enter = |loader: &Loader<'_>,
                     verified: &mut u64,
                     pointer: &NodePointer,
                     is_new: bool,
                     limit: &[u8]| {
            if is_verified(pointer.birth, Stretch::of_keys(key, limit)) {
                return Ok(false);
            }
            if is_new && *stage == Stage::Nodes {
                loader.reread(pointer)?;
                *verified += u64::from(pointer.blocks);
            }
            Ok(true)
        };
        let first_piece = |leaf: &Node| {
            for index in leaf.find(key).unwrap_or_else(|after| after)..leaf.len() {
                let (vnode, Item::Data(last)) = Item::decode(leaf.key(index))? else { continue };
                let extent = Extent::decode(last, leaf.value(index))?;
                let Content::Blocks { address, birth, .. } = extent.content else { continue };
                let resumes = *stage == Stage::Data && leaf.key(index) == &key[..];
                let first = if resumes { extent.first.max(last.min(*block)) } else { extent.first };
                let (blocks, address) = (first..extent.end(), address.plus(first - extent.first));
                if !is_verified(birth, Stretch::of_blocks(vnode, &blocks)) {
                    return Ok(Some(Piece { vnode, blocks, address }));
                }
            }
            Ok(None)
        };
        let found = fileset.view_with(|view, loader| {
            (*verified_blocks, *limit) = (before, Key::new());
            let enter =
                &mut |it: &_, is_new, limit: &_| enter(loader, verified_blocks, it, is_new, limit);
            view.tree.descend(loader, key, limit, enter, first_piece)
        });
        found.map(Option::flatten)
    }

    /// Checks a first part of `piece`, with at most one bad stretch. Returns where it stopped.
    fn check_blocks(
        &mut self,
        fileset: &OpenFileset,
        session: &mut Session,
        Piece { vnode, blocks, address }: &Piece,
    ) -> Result<(u64, Option<Damage>)> {
        let (is_known, count) = session.is_known(*address, blocks.end - blocks.start);
        if is_known {
            return Ok((blocks.start + count, None));
        }
        let stored = match fileset.map(*vnode, blocks.start, count) {
            Ok(Mapping::Stored(stored)) => stored,
            // The file has changed meanwhile, or the block is still in memory.
            Ok(_) | Err(Error::Stale) => return Ok((blocks.start + 1, None)),
            Err(Error::NoMemory) => return Err(Error::NoMemory),
            Err(error) => return Ok((blocks.end, Some((blocks.clone(), error)))),
        };
        let (space, count) = (&fileset.aggregate.space, stored.blocks() as usize);
        let mut buffer = Buffer::zeroed(count)?;
        let at_once = space.volume.read(stored.place(), &mut buffer, 0..count).is_ok();
        let mut check = |index: usize| {
            if !at_once {
                let place = stored.place().plus(index as u64);
                space.volume.read(place, &mut buffer, index..index + 1)?;
            }
            stored.verify(index, &mut buffer[index * BLOCK_SIZE..][..BLOCK_SIZE])
        };
        let failure = (0..count).find_map(|index| Some((index, check(index).err()?)));
        let good = failure.map_or(count, |(index, _)| index);
        self.verified_blocks += good as u64;
        // If the file has changed meanwhile, other blocks were read than those at the address.
        let was_read = |(place, in_a_row, _)| place == stored.place() && in_a_row >= good as u64;
        if good > 0 && space.locate(*address, good as u64).is_ok_and(was_read) {
            session.learn(&fileset.aggregate, *address, good as u64);
        }
        let first = blocks.start + good as u64;
        let Some((_, error)) = failure else { return Ok((first, None)) };
        let end = (good + 1..count).find(|&index| check(index).is_ok()).unwrap_or(count);
        let end = blocks.start + end as u64;
        Ok((end, Some((first..end, error))))
    }
}
