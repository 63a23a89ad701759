//! The cleaner: it empties segments by moving their live blocks to the survivors' heads.
//!
//! Only the map changes. The cleaner copies bytes without looking at them, and the checksums
//! stay with the pointers, so a damaged block is as damaged after the move as before.
//!
//! The background cleaner copies without the upkeep lock, so checkpoints go on. Blocks may die or
//! be moved by another cleaner meanwhile; only the blocks still in the victim get their new place.

use super::heads::{Addresses, SURVIVOR_HEADS};
use super::map::{Edit, Map, View};
use super::{Loader, Placement, Space, Upkeep};
use crate::core::format::{Bitmap, Place, Run, Segment, SegmentId, SegmentState};
use crate::core::format::{BLOCK_SIZE, SEGMENT_BLOCKS, SUPERBLOCK_SEGMENTS};
use crate::core::sys::{self, Buffer, Mutex, Severity, Vec, Write};
use crate::core::volume::Pin;
use crate::core::{Error, Result};
use core::ops::Range;

/// A fuller segment is not worth a copy. The margin guarantees that an emptier one exists.
const VICTIM_LIVE_MAX: u64 = SEGMENT_BLOCKS - 4;
/// The margin guarantees that some segment, maybe a stream's, has no more live blocks than this.
const ASSURED_LIVE_MAX: u64 = SEGMENT_BLOCKS - 12;
/// How many victims in a row may fail to be written before the round gives up.
const WRITE_ATTEMPTS: usize = 3;
/// How many victims may be unreadable before the round ends.
const UNREADABLE_MAX: u64 = 64;

/// How many victims are read together, and then written together, if clean segments allow.
const IN_FLIGHT_MAX: u64 = 4;

/// How the cleaner gets the upkeep lock.
pub enum Access<'a> {
    /// The cleaner's caller holds the lock.
    Held(&'a mut Upkeep),
    /// The cleaner takes the lock only to change the map.
    Shared(&'a Mutex<Upkeep>),
}

impl Access<'_> {
    fn with<T>(&mut self, work: impl FnOnce(&mut Upkeep) -> T) -> T {
        match self {
            Self::Held(upkeep) => work(upkeep),
            Self::Shared(upkeep) => work(&mut upkeep.lock()),
        }
    }
}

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
    /// The index of the first block in the buffer from [`Space::read_live`].
    from: usize,
    to: Placement,
    run: Run,
    /// The victim's run that the blocks come from.
    source: Run,
}

impl Space {
    /// Empties victims until `target` segments are clean or wait for a checkpoint, nothing is to be
    /// gained, or there is no room to copy into. Returns how many it emptied.
    pub fn clean(&self, upkeep: &mut Access<'_>, policy: Policy, target: u64) -> Result<u64> {
        upkeep.with(|upkeep| self.fold(upkeep))?;
        let (mut emptied, mut unreadable) = (0, 0);
        // On a device that is out of space, copies would only use up the spares.
        let may_copy = policy == Policy::Greedy || !self.volume.is_full();
        let lacking =
            || target.saturating_sub(self.usage.clean.get() + self.usage.quarantined.get());
        while may_copy && lacking() > 0 {
            // A victim can open a segment for each age of survivors.
            let room = self.usage.clean.get().saturating_sub(self.checkpoint_need());
            let most = (room / (SURVIVOR_HEADS as u64 + 1)).clamp(1, IN_FLIGHT_MAX).min(lacking());
            let mut victims = self.choose_victims(policy, most, false)?;
            let is_desperate =
                victims.is_empty() && policy == Policy::Greedy && self.usage.quarantined.get() == 0;
            if is_desperate {
                victims = self.choose_victims(policy, 1, true)?;
            }
            if victims.is_empty() || room == 0 {
                break;
            }
            let is_last_try = is_desperate || unreadable == UNREADABLE_MAX;
            let refusals = self.refusals_for_reads();
            let outcome = self.empty(upkeep, &mut victims);
            // Reads hold the clean segments, or writers have taken them. Only a writer that waits is
            // worth waiting for more.
            let is_crowded =
                self.refusals_for_reads() != refusals || matches!(upkeep, Access::Shared(_));
            if policy != Policy::Greedy && outcome == Err(Error::NoSpace) && is_crowded {
                break;
            }
            match outcome? {
                None => emptied += victims.len() as u64,
                Some(error) if is_last_try && emptied == 0 => return Err(error),
                Some(_) if is_last_try => break,
                Some(_) => unreadable += 1,
            }
            sys::relax();
        }
        Ok(emptied)
    }

    /// Closes the segments to which a write failed. A segment that has stranded blocks or bad
    /// media is emptied instead.
    pub(super) fn evacuate_failing(&self, upkeep: &mut Upkeep) -> Result<()> {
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
            let mut victims = Vec::new();
            victims.push(id)?;
            if self.empty(&mut Access::Held(upkeep), &mut victims)?.is_none() {
                self.give_up(id)?;
            }
        }
    }

    fn choose_victims(
        &self,
        policy: Policy,
        most: u64,
        takes_avoided: bool,
    ) -> Result<Vec<SegmentId>> {
        let mut victims = Vec::new();
        while (victims.len() as u64) < most {
            let is_wanted =
                |id| !victims.contains(&id) && (takes_avoided || !self.volume.troubles.avoids(id));
            match self.view(|view| self.choose_victim(view, policy, &is_wanted))? {
                Some(victim) => victims.push(victim)?,
                None => break,
            }
        }
        Ok(victims)
    }

    /// For each number of live blocks, the queue's first segment is the oldest and so the best.
    fn choose_victim(
        &self,
        view: View<'_>,
        policy: Policy,
        is_wanted: &dyn Fn(SegmentId) -> bool,
    ) -> Result<Option<SegmentId>> {
        let now = self.usage.next_span.get();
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

    /// Moves all live blocks out of `victims`. If a read fails, only the first stays a victim.
    /// If a live block of that victim is unreadable too, returns the read error and moves nothing,
    /// since the block may be readable another day.
    fn empty(
        &self,
        upkeep: &mut Access<'_>,
        victims: &mut Vec<SegmentId>,
    ) -> Result<Option<Error>> {
        let (mut runs, mut pins) = self.pin_residents(victims)?;
        let mut read = self.read_live(&runs);
        if matches!(read, Err(Error::ReadFailed(_))) {
            // While the whole device is away, as behind a loose cable, no segment is to blame.
            let block = &mut Buffer::zeroed(1)?;
            let reads = |id: &SegmentId| self.volume.read_quietly(id.place(0), block, 0..1).is_ok();
            if !SUPERBLOCK_SEGMENTS.iter().any(reads) {
                return read.map(|_| None);
            }
            victims.truncate(1);
            (runs, pins) = self.pin_residents(victims)?;
            read = self.read_live(&runs);
        }
        drop(pins);
        let buffer = match read {
            Err(error @ Error::ReadFailed(failed)) => {
                let id = failed.place.segment();
                self.volume.troubles.note(id, failed.fault);
                return upkeep.with(|_| self.leave_unreadable(id, error)).map(|()| Some(error));
            }
            buffer => buffer?,
        };
        let is_shared = matches!(upkeep, Access::Shared(_));
        self.usage.copy_steps.add(is_shared.into());
        let moved = self.write_survivors(&runs, &buffer, is_shared).and_then(|moves| {
            upkeep.with(|_| self.edit(|edit| edit.relocate(victims, &runs, &moves)))
        });
        self.usage.copy_steps.add(is_shared.into());
        let (segments, moved_blocks) = (victims.len() as u64, moved?);
        self.volume.statistics.moved_blocks.add(moved_blocks);
        self.volume.statistics.cleaned_segments.add(segments);
        self.volume.trace(sys::Trace::Clean { segments, moved_blocks });
        Ok(None)
    }

    /// The runs in those `segments` that are still victims, and pins that keep the runs readable.
    fn pin_residents(&self, segments: &[SegmentId]) -> Result<(Vec<Run>, Vec<Pin>)> {
        self.view(|view| {
            let (mut runs, mut pins) = (Vec::new(), Vec::new());
            for &id in segments {
                // A victim that was freed and opened again has blocks that the map lacks.
                if is_victim(view.used_segment(id)?) {
                    runs.extend_from_slice(&view.residents(id)?)?;
                    pins.push(self.volume.pin(id))?;
                }
            }
            Ok((runs, pins))
        })
    }

    fn leave_unreadable(&self, id: SegmentId, error: Error) -> Result<()> {
        if !self.view(|view| view.used_segment(id)).map(is_victim)? {
            return Ok(());
        }
        if self.volume.staging.shadows(id) {
            // No checkpoint can be taken until the segment's stranded blocks have been moved.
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

    /// The live blocks of `runs`, packed. The runs of a segment are next to each other.
    pub(super) fn read_live(&self, runs: &[Run]) -> Result<Buffer> {
        fn places(runs: &[Run]) -> impl Iterator<Item = Place> + '_ {
            runs.iter().flat_map(|run| run.live.positions().map(|index| run.place_of(index)))
        }
        let by_segment =
            || runs.chunk_by(|left, right| left.place.segment() == right.place.segment());
        let (mut reads, mut length) = (Vec::<(Place, Range<usize>)>::new(), 0);
        for runs in by_segment() {
            let (first, last) = (places(runs).min().unwrap_or(Place(0)), places(runs).max());
            let blocks = last.map_or(0, |last| (last.0 - first.0) as usize + 1);
            reads.push((first, length..length + blocks))?;
            length += blocks;
        }
        let (mut whole, mut buffer) =
            (Buffer::zeroed(length)?, Buffer::zeroed(places(runs).count())?);
        // One request for each segment is cheaper than many. If it fails, the fault may lie in a dead block.
        let at_once = self.volume.read_together(&reads, &mut whole).is_ok();
        let found = by_segment().zip(reads.iter());
        let found = found.flat_map(|(runs, read)| places(runs).map(move |place| (place, read)));
        for (packed, (place, (first, blocks))) in found.enumerate() {
            if at_once {
                let block = &whole[(blocks.start + (place.0 - first.0) as usize) * BLOCK_SIZE..];
                buffer[packed * BLOCK_SIZE..][..BLOCK_SIZE].copy_from_slice(&block[..BLOCK_SIZE]);
            } else {
                self.volume.read(place, &mut buffer, packed..packed + 1)?;
            }
        }
        Ok(buffer)
    }

    /// Writes the live blocks of `runs` to new places. A cleaner that `is_beside_writers` leaves
    /// clean the segments that a checkpoint needs, and one for a writer that has begun to clean.
    fn write_survivors(
        &self,
        runs: &[Run],
        buffer: &Buffer,
        is_beside_writers: bool,
    ) -> Result<Vec<Move>> {
        let mut error = Error::NoSpace;
        for _ in 0..WRITE_ATTEMPTS {
            self.check_writable()?;
            let moves = self.place_survivors(runs, is_beside_writers)?;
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
    fn place_survivors(&self, runs: &[Run], is_beside_writers: bool) -> Result<Vec<Move>> {
        let mut moves = Vec::new();
        let mut from = 0;
        for run @ &source in runs {
            let mut left = run.live;
            while left != Bitmap::EMPTY {
                let (class, blocks) = (self.age_class(run.span), left.count());
                let to = self.loading(|loader| {
                    let mut map = self.map.write();
                    if is_beside_writers && self.usage.clean.get() <= self.checkpoint_need() + 1 {
                        return Err(Error::NoSpace);
                    }
                    map.place_survivor(loader, class, blocks)
                })?;
                let stored = left.lowest(to.blocks());
                left = left & !stored;
                let run = Run { span: run.span, place: to.place(), stored, live: stored };
                moves.push(Move { from, to, run, source })?;
                from += stored.count() as usize;
            }
        }
        Ok(moves)
    }
}

/// Whether the cleaner may take blocks out of `segment`.
fn is_victim(segment: Segment) -> bool {
    matches!(segment.state, SegmentState::Closed | SegmentState::Stream | SegmentState::Failing)
}

impl Edit<'_> {
    /// `run` as the map has it now, unless it has moved, gained a block, or is in no victim.
    fn remains_of(&self, run: &Run) -> Result<Option<Run>> {
        let is_same = |now: &Run| {
            (now.place, now.stored, now.live & !run.live) == (run.place, run.stored, Bitmap::EMPTY)
        };
        let now = self.view().run_from(run.last())?.filter(is_same);
        let segment = self.view().used_segment(run.place.segment())?;
        Ok(now.filter(|_| is_victim(segment)))
    }

    /// Gives what remains of `runs`, which were in `victims`, the places of `moves`. Returns how many
    /// blocks those are.
    fn relocate(&mut self, victims: &[SegmentId], runs: &[Run], moves: &[Move]) -> Result<u64> {
        let (mut moves, mut moved) = (moves.iter().peekable(), 0);
        for run in runs {
            let remains = self.remains_of(run)?;
            remains.map(|it| self.remove_run(&it)).transpose()?;
            let is_part = |it: &&Move| (it.source.place, it.source.span) == (run.place, run.span);
            while let Some(Move { run: part, .. }) = moves.next_if(is_part) {
                let live = part.live & remains.map_or(Bitmap::EMPTY, |it| it.live);
                if live != Bitmap::EMPTY {
                    self.add_run(&Run { live, ..*part })?;
                    let target = self.view().used_segment(part.place.segment())?;
                    self.set_live(part.place.segment(), target, target.live + live.count())?;
                    moved += live.count();
                }
            }
        }
        for &id in victims {
            let victim = self.view().used_segment(id)?;
            if is_victim(victim) {
                // Count again: the victim may have been emptied and refilled during the copy.
                let live = self.view().residents(id)?.iter().map(|run| run.live.count()).sum();
                self.set_live(id, victim, live)?;
            }
        }
        Ok(moved)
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
