//! The steps of a checkpoint that [`Space`] takes.

use super::catalog::Roots;
use super::heads::Addresses;
use super::{Cut, Head, Space, Upkeep};
use crate::core::format::{Generation, Segment, SegmentId, SegmentState, Totals};
use crate::core::format::{SEGMENT_BLOCKS, VERSION};
use crate::core::sys::Vec;
use crate::core::tree::Tree;
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::Relaxed;

/// What a checkpoint stores of the space.
pub(crate) struct Sealed {
    pub generation: Generation,
    pub roots: Roots,
    pub totals: Totals,
    pub live_blocks: u64,
    pub catalog_blocks: u64,
    pub unwritten_blocks: u64,
    /// The segments that can be reused once the checkpoint is durable.
    released: u64,
}

impl Space {
    /// Takes over the segments that an earlier mount left open, before the first checkpoint.
    pub fn begin_epoch(&self) -> Result<()> {
        self.count_spares()?;
        self.look_for_shares();
        let mut map = self.map.write();
        let mut left_open = Vec::new();
        let first = (Segment { state: SegmentState::Open, live: 0, stamp: 0 }, SegmentId(0));
        map.view(&self.blocking())
            .queue_from(first, &mut |id, _| left_open.push(id).map(|()| true))?;
        let tracked = map.open.len();
        for &id in left_open.iter() {
            if !map.open[..tracked].iter().any(|active| active.segment() == id) {
                let active = map.new_active()?;
                map.track(active, id)?;
            }
        }
        Ok(())
    }

    /// Lets go of every open segment, before the last checkpoint.
    pub fn end_epoch(&self) -> Result<()> {
        self.encode_frozen()?;
        self.drop_node_head(true);
        self.map.write().heads = Default::default();
        Ok(())
    }

    /// Starts a new generation without a checkpoint, so that what is born from now on can be told
    /// from what a clone has. The caller holds all changes.
    pub fn end_generations(&self, _upkeep: &mut Upkeep, count: u64) {
        self.generation.fetch_add(count, Relaxed);
    }

    /// Does the work of a checkpoint that can precede the cut, while changes still go on.
    pub fn prepare_cut(&self, upkeep: &mut Upkeep) -> Result<()> {
        self.usage.checkpoint_asked.store(false, Relaxed);

        self.check_writable()?;
        self.volume.forget_moved();
        self.fold(upkeep)?;
        self.evacuate_failing(upkeep)?;
        self.make_room_to_freeze();
        Ok(())
    }

    /// Opens a segment for commit records, unless clean ones are scarce.
    pub(crate) fn open_runway(&self) -> Result<Option<Head>> {
        if self.usage.clean.get() + self.usage.quarantined.get() <= self.room_threshold() + 1
            || self.usage.clean.get() <= self.checkpoint_need()
            || self.volume.is_full()
        {
            return Ok(None);
        }
        match self.open_head(Addresses::New) {
            Err(Error::NoSpace) => Ok(None),
            head => head.map(Some),
        }
    }

    /// Stages the catalog, and ends the generation. `cut` is folded, and `registry` has the roots of
    /// that instant. No fileset has a provisional pointer left.
    pub(crate) fn seal(
        &self,
        upkeep: &mut Upkeep,
        cut: &Cut,
        registry: &mut Tree,
    ) -> Result<Sealed> {
        self.turn_ring(upkeep, registry)?;
        let mut sealed = self.loading(|loader| {
            let mut map = self.map.write();
            let roots = map.freeze_catalog(loader, upkeep, registry)?;
            map.deferred.is_on = false;
            Ok(Sealed {
                generation: Generation(self.generation.fetch_add(1, Relaxed)),
                roots,
                totals: map.counts.totals,
                live_blocks: map.counts.live,
                catalog_blocks: self.usage.catalog_blocks.get(),
                unwritten_blocks: cut.unwritten_blocks,
                released: map.counts.quarantined,
            })
        })?;
        self.encode_frozen()?;
        sealed.roots = sealed.roots.map(|root| self.resolve_root(root));
        registry.resolve(&|pointer| self.resolve(pointer));
        self.map.write().tree.resolve(&|pointer| self.resolve(pointer));
        self.forget_frozen();
        Ok(sealed)
    }

    /// Makes clean the segments that were waiting for `sealed`, which is now durable.
    pub(crate) fn end_quarantine(&self, _upkeep: &mut Upkeep, sealed: &Sealed) {
        if self.discard.load(Relaxed) {
            // A discard is only a hint, so its failure is ignored.
            let _ = self.discard_released();
        }
        let mut map = self.map.write();
        map.durable = sealed.generation;
        self.version.set(VERSION.into());
        map.counts.quarantined -= sealed.released;
        self.publish(&map);
    }

    /// Discards the segments in quarantine, whose checkpoint is durable but which nobody can take
    /// yet. No segment enters the quarantine meanwhile, since freeing one takes the upkeep lock.
    fn discard_released(&self) -> Result<()> {
        let mut stretches = Vec::<(SegmentId, u64)>::new();
        let first = Segment { stamp: self.map.read().durable.0 + 1, ..Segment::FREE };
        let add = |stretches: &mut Vec<(SegmentId, u64)>, id: SegmentId, segment| {
            self.volume.check_bounds(id.place(0), SEGMENT_BLOCKS)?;
            match stretches.last_mut() {
                _ if self.volume.is_pinned(id) || segment == Segment::SPARE => {}
                Some((start, length)) if start.0 + *length == id.0 => *length += 1,
                _ => stretches.push((id, 1))?,
            }
            Ok(true)
        };
        self.view(|view| {
            stretches.clear();
            view.queue_from((first, SegmentId(0)), &mut |id, it| add(&mut stretches, id, it))
        })?;
        for &(start, length) in stretches.iter() {
            self.volume.discard(start, length)?;
        }
        Ok(())
    }

    /// Has the background thread take a checkpoint soon.
    pub fn ask_for_checkpoint(&self) {
        if !self.usage.checkpoint_asked.swap(true, Relaxed) {
            self.volume.work.notify();
        }
    }

    /// Whether a checkpoint was asked for since the last one began.
    pub fn is_checkpoint_asked(&self) -> bool {
        self.usage.checkpoint_asked.load(Relaxed)
    }
}
