//! The cleaner: it empties segments by moving their live blocks to the survivors' heads.
//!
//! It changes the map and nothing else. It copies bytes without looking at them, and the checksums
//! stay with the pointers, so a damaged block is as damaged after the move as before.

use super::heads::{Addresses, SURVIVOR_HEADS};
use super::map::{Map, View};
use super::{Loader, Placement, Space, Upkeep};
use crate::core::format::{Bitmap, Run, Segment, SegmentId, SegmentState};
use crate::core::format::{BLOCK_SIZE, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use crate::core::sys::{self, Buffer, Severity, Vec, Write};
use crate::core::{Error, Result};

/// A fuller segment is not worth a copy. The margin guarantees that an emptier one exists.
const VICTIM_LIVE_MAX: u64 = SEGMENT_BLOCKS - 4;
/// The margin guarantees a segment with no more live blocks than this. It may be a stream's.
const ASSURED_LIVE_MAX: u64 = SEGMENT_BLOCKS - 12;
/// How many victims in a row may fail to be written before the round gives up.
const WRITE_ATTEMPTS: usize = 3;
/// How many victims may be unreadable before the round ends.
const UNREADABLE_MAX: u64 = 64;

/// How victims are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The highest `(1 - u) * age / u`, for the live share `u`: space gained for each block written.
    /// Old segments have stopped emptying by themselves, so their garbage is worth collecting sooner.
    CostBenefit,
    /// The emptiest, for when a writer waits.
    Greedy,
    /// The emptiest, and none that is over nine tenths live, for cleaning on demand.
    Worthwhile,
}

/// Live blocks of one run, on their way to one place.
struct Move {
    /// Their first block in the packed buffer.
    from: usize,
    to: Placement,
    run: Run,
}

impl Space {
    /// Empties victims until `target` segments are clean or wait for a checkpoint, nothing is to be
    /// gained, or there is no room to copy into. Returns how many it emptied.
    pub fn clean(&self, upkeep: &mut Upkeep, policy: Policy, target: u64) -> Result<u64> {
        self.fold(upkeep)?;
        let mut buffer = None;
        let (mut emptied, mut unreadable) = (0, 0);
        // On a device that is out of space, copies would only use up the spares.
        let may_copy = policy == Policy::Greedy || !self.volume.is_full();
        while may_copy && self.usage.clean.get() + self.usage.quarantined.get() < target {
            let is_desperate = policy == Policy::Greedy && self.usage.quarantined.get() == 0;
            let (victim, is_last_try) =
                match self.view(|view| self.choose_victim(view, policy, false))? {
                    None if is_desperate => {
                        (self.view(|view| self.choose_victim(view, policy, true))?, true)
                    }
                    victim => (victim, unreadable == UNREADABLE_MAX),
                };
            let Some(victim) = victim else { break };
            if self.usage.clean.get() <= self.checkpoint_need() {
                break;
            }
            let buffer = match &mut buffer {
                Some(buffer) => buffer,
                None => buffer.insert(Buffer::zeroed(SEGMENT_BLOCKS as usize)?),
            };
            let refusals = self.refusals_for_reads();
            let outcome = self.empty(victim, buffer);
            // Reads hold the clean segments, and only a writer that waits is worth waiting for them.
            if policy != Policy::Greedy
                && outcome == Err(Error::NoSpace)
                && self.refusals_for_reads() != refusals
            {
                break;
            }
            match outcome? {
                None => emptied += 1,
                Some(error) if is_last_try && emptied == 0 => return Err(error),
                Some(_) if is_last_try => break,
                Some(_) => unreadable += 1,
            }
            sys::relax();
        }
        Ok(emptied)
    }

    /// Deals with the segments to which a write failed. What is stranded in one, or lies on bad
    /// media, is moved out.
    pub(super) fn evacuate_failing(&self) -> Result<()> {
        loop {
            let failing =
                self.view(|view| view.first_queued(SegmentState::Failing, 0, |_| true))?;
            let Some((id, segment)) = failing else { return Ok(()) };
            if !self.volume.staging.shadows(id) && !self.volume.troubles.is_bad_media(id) {
                let closed = Segment { state: SegmentState::Closed, ..segment };
                self.edit(|edit| edit.set_live(id, closed, segment.live))?;
                continue;
            }
            // Blocks that were written well can wait for space. Stranded ones cannot.
            let has_room = self.usage.clean.get() > self.checkpoint_need();
            if segment.live > 0 && !has_room && self.volume.staging.stranded().is_none() {
                return Ok(());
            }
            if self.empty(id, &mut Buffer::zeroed(SEGMENT_BLOCKS as usize)?)?.is_none() {
                self.give_up(id)?;
            }
        }
    }

    /// For each number of live blocks, the queue's first segment is the oldest and so the best.
    fn choose_victim(
        &self,
        view: View<'_>,
        policy: Policy,
        takes_avoided: bool,
    ) -> Result<Option<SegmentId>> {
        let now = self.usage.next_span.get();
        let is_wanted = |id| takes_avoided || !self.volume.troubles.avoids(id);
        let emptiest = |state| view.first_queued(state, 0, is_wanted);
        if policy == Policy::Greedy {
            let live = emptiest(SegmentState::Closed)?.map_or(u64::MAX, |(_, it)| it.live);
            let is_last_resort =
                |stream: u64| live > ASSURED_LIVE_MAX && stream < live.min(VICTIM_LIVE_MAX);
            if let Some((id, _)) =
                emptiest(SegmentState::Stream)?.filter(|it| is_last_resort(it.1.live))
            {
                return Ok(Some(id));
            }
        }
        let mut best = None;
        let mut live = 0;
        while let Some((id, segment)) = view.first_queued(SegmentState::Closed, live, is_wanted)? {
            if segment.live > VICTIM_LIVE_MAX {
                break;
            }
            match policy {
                Policy::Greedy => return Ok(Some(id)),
                Policy::Worthwhile => {
                    return Ok((segment.live * 10 <= SEGMENT_BLOCKS * 9).then_some(id))
                }
                Policy::CostBenefit => {}
            }
            let age = now.saturating_sub(segment.stamp).min(u32::MAX.into()) + 1;
            let score = ((SEGMENT_BLOCKS - segment.live) << 8) * age / (segment.live + 1);
            best = best.max(Some((score, id)));
            live = live.max(segment.live) + 1;
        }
        Ok(best.map(|(_, id)| id))
    }

    /// Moves all live blocks out of a segment. If some cannot be read it returns why, and they all
    /// stay, since they may be readable another day.
    fn empty(&self, id: SegmentId, buffer: &mut Buffer) -> Result<Option<Error>> {
        let runs = self.view(|view| view.residents(id))?;
        let mut read = self.read_live(&runs, buffer);
        if matches!(read, Err(Error::ReadFailed(_))) {
            // While the whole device is away, as behind a loose cable, no segment is to blame.
            let reads =
                |id: &SegmentId| self.volume.read_quietly(id.place(0), buffer, 0..1).is_ok();
            if !SUPERBLOCK_SEGMENTS.iter().any(reads) {
                return read.map(|()| None);
            }
            read = self.read_live(&runs, buffer);
        }
        match read {
            Err(error @ Error::ReadFailed(failed)) => {
                self.volume.troubles.note(id, failed.fault);
                return self.leave_unreadable(id, error).map(|()| Some(error));
            }
            result => result?,
        }
        let moves = self.write_survivors(&runs, buffer)?;
        self.edit(|edit| {
            runs.iter().try_for_each(|run| edit.remove_run(run))?;
            for Move { run, .. } in moves.iter() {
                edit.add_run(run)?;
                let target = edit.view().used_segment(run.place.segment())?;
                edit.set_live(run.place.segment(), target, target.live + run.live.count())?;
            }
            let victim = edit.view().used_segment(id)?;
            edit.set_live(id, victim, 0)
        })?;
        self.volume.statistics.moved_blocks.add(runs.iter().map(|run| run.live.count()).sum());
        self.volume.statistics.cleaned_segments.add(1);
        Ok(None)
    }

    fn leave_unreadable(&self, id: SegmentId, error: Error) -> Result<()> {
        if self.volume.staging.shadows(id) {
            // No checkpoint can be taken until what is stranded in it has been moved.
            let is_lasting = self.volume.troubles.is_bad_media(id);
            return Err(if is_lasting { self.volume.halt(error) } else { error });
        }
        let retires = self.retire_if_bad(id)?;
        if !retires {
            self.edit(|edit| {
                let segment = edit.view().used_segment(id)?;
                edit.set_segment(id, Segment { state: SegmentState::Closed, ..segment })
            })?;
        }
        let fate = if retires { "retired" } else { "left for later" };
        self.volume.say(Severity::Error, format_args!("{error}; segment {} is {fate}", id.0));
        Ok(())
    }

    /// Packs the live blocks of `runs`, which share a segment, at the start of `buffer`.
    pub(super) fn read_live(&self, runs: &[Run], buffer: &mut Buffer) -> Result<()> {
        let places =
            || runs.iter().flat_map(|run| run.live.positions().map(|index| run.place_of(index)));
        let (Some(first), Some(last)) = (places().min(), places().max()) else { return Ok(()) };
        let length = (last.0 - first.0) as usize + 1;
        let mut whole = Buffer::zeroed(length)?;
        // One request is cheaper than many. If it fails, the fault may lie in a dead block.
        let at_once = self.volume.read(first, &mut whole, 0..length).is_ok();
        for (packed, place) in places().enumerate() {
            if at_once {
                let block = &whole[(place.0 - first.0) as usize * BLOCK_SIZE..][..BLOCK_SIZE];
                buffer[packed * BLOCK_SIZE..][..BLOCK_SIZE].copy_from_slice(block);
            } else {
                self.volume.read(place, buffer, packed..packed + 1)?;
            }
        }
        Ok(())
    }

    fn write_survivors(&self, runs: &[Run], buffer: &Buffer) -> Result<Vec<Move>> {
        let mut error = Error::NoSpace;
        for _ in 0..WRITE_ATTEMPTS {
            self.check_writable()?;
            let moves = self.place_survivors(runs)?;
            let mut writes = Vec::with_capacity(moves.len())?;
            for Move { from, to, .. } in moves.iter() {
                let blocks = *from..from + to.blocks() as usize;
                writes.push(Write::new(to.place(), buffer, blocks))?;
            }
            self.volume.write(&mut writes)?;
            if writes.iter().all(|write| write.fault.is_none()) {
                return Ok(moves);
            }
            for (write, Move { to, .. }) in writes.iter().zip(moves.iter()) {
                if let Err(failed) = write.result() {
                    to.lease.fail();
                    error = failed;
                }
            }
        }
        Err(error)
    }
    fn place_survivors(&self, runs: &[Run]) -> Result<Vec<Move>> {
        let mut moves = Vec::new();
        let mut from = 0;
        for run in runs {
            let mut left = run.live;
            while left != Bitmap::EMPTY {
                let (class, blocks) = (self.age_class(run.span), left.count());
                let to = self.loading(|it| self.map.write().place_survivor(it, class, blocks))?;
                let stored = left.lowest(to.blocks());
                left = left & !stored;
                let run = Run { span: run.span, place: to.place(), stored, live: stored };
                moves.push(Move { from, to, run })?;
                from += stored.count() as usize;
            }
        }
        Ok(moves)
    }
}

impl Map {
    fn place_survivor(
        &mut self,
        space: &Loader<'_>,
        mut class: usize,
        blocks: u64,
    ) -> Result<Placement> {
        let has_room = |map: &Self, class: usize| {
            map.heads.survivors[class].as_ref().is_some_and(|head| head.room() > 0)
        };
        // When segments are scarce, ages are mixed. Then a victim opens one segment at most.
        if !has_room(self, class) && space.is_short_of_room() {
            class = (0..SURVIVOR_HEADS).find(|&other| has_room(self, other)).unwrap_or(class);
        }
        let head = match self.heads.survivors[class].take() {
            Some(head) if head.room() > 0 => head,
            _ => self.open_head(space, Addresses::Kept)?,
        };
        Ok(self.heads.survivors[class].insert(head).take(blocks))
    }
}
