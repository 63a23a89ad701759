//! Bringing the map up to date with the ledger, and closing the segments that are done.

use super::ledger::Entry;
use super::map::Edit;
use super::{Space, Upkeep};
use crate::core::format::{Bitmap, Segment, SegmentId, SegmentState, Span};
use crate::core::sys::{self, sort_by_key, Severity, Vec};
use crate::core::Result;

/// The ledger was cut off at one instant, and what it had is the upkeep's backlog.
pub(crate) struct Cut {
    /// The open segments that had no lease, and what they become.
    idle: Vec<(SegmentId, SegmentState)>,
    pub(super) unwritten_blocks: u64,
}

impl Space {
    /// Folds in every event noted so far, and closes the segments that had no lease when it began.
    pub fn fold(&self, upkeep: &mut Upkeep) -> Result<()> {
        // A checkpoint that failed may have left any of these.
        self.encode_frozen()?;
        self.fold_backlog(upkeep)?;
        self.store_deferred()?;

        self.drop_node_head(false);
        let cut = self.cut_ledger(upkeep)?;
        self.fold_cut(upkeep, &cut)
    }

    /// Like the start of [`Self::fold`], which has just run. The caller holds all changes. Until the
    /// space is sealed, later ones leave no trace in the map but the segments that they open.
    pub(crate) fn cut(&self, upkeep: &mut Upkeep) -> Result<Cut> {
        self.map.write().deferred.is_on = true;
        self.cut_ledger(upkeep)
    }

    fn cut_ledger(&self, upkeep: &mut Upkeep) -> Result<Cut> {
        // A birth is noted before its lease is dropped, so these get no more than is taken below.
        let idle = self.idle_segments()?;
        upkeep.backlog = core::mem::take(&mut *self.ledger.lock());
        Ok(Cut { idle, unwritten_blocks: self.usage.unwritten.get() })
    }

    /// Brings the map to the instant of `cut`.
    pub(crate) fn fold_cut(&self, upkeep: &mut Upkeep, cut: &Cut) -> Result<()> {
        self.encode_frozen()?;
        self.fold_backlog(upkeep)?;
        cut.idle.iter().try_for_each(|&(id, state)| {
            self.loading(|loader| {
                let mut map = self.map.write();
                map.edit(loader, |edit| edit.close(id, state))?;
                map.open.retain(|active| active.segment() != id);
                Ok(())
            })
        })
    }

    fn idle_segments(&self) -> Result<Vec<(SegmentId, SegmentState)>> {
        let mut map = self.map.write();
        map.heads.drop_failed();
        if self.is_short_of_room() {
            // No capacity is set aside for them.
            map.heads.streams.clear();
        }
        let mut idle = Vec::new();
        for active in map.open.iter().filter(|active| active.is_idle()) {
            if !active.has_failed() {
                self.volume.troubles.forget(active.segment());
            }
            idle.push((active.segment(), active.next_state()))?;
        }
        Ok(idle)
    }

    fn fold_backlog(&self, upkeep: &mut Upkeep) -> Result<()> {
        let backlog = &mut upkeep.backlog;
        sort_by_key(backlog, |event| event.address.span());
        while let Some(span) = backlog.last().map(|event| event.address.span()) {
            let count =
                backlog.iter().rev().take_while(|event| event.address.span() == span).count();
            let rest = backlog.len() - count;
            let events = &backlog[rest..];
            let actual = self.edit(|edit| edit.fold_span(span, events))?;
            let noted: i64 = events.iter().map(Entry::change).sum();
            if actual != noted {
                // Only a corrupt fileset does this. It is no reason to stop the others.
                self.usage.live.change(actual - noted);
                let address = span.address(0).0;
                self.volume.say(
                    Severity::Error,
                    format_args!("a tree and the map disagree near address {address}"),
                );
            }
            self.usage.events.change(-(count as i64));
            backlog.truncate(rest);
            sys::relax();
        }
        *backlog = Vec::new();
        Ok(())
    }
}

impl Edit<'_> {
    /// Applies the events of one span. Returns the change in live blocks.
    fn fold_span(&mut self, span: Span, events: &[Entry]) -> Result<i64> {
        // An address is born once and dies once, so the order of the events does not matter.
        let union = |born: bool| {
            let matching = events.iter().filter(|event| event.born == born);
            matching.fold(Bitmap::EMPTY, |all, event| all | event.bitmap())
        };
        let (born, dead) = (union(true), union(false));
        let mut untouched = born | dead;
        let mut total = 0;
        while let Some(index) = untouched.first() {
            let Some(mut run) = self.view().run_from(span.address(index))? else { break };
            untouched = untouched & !Bitmap::below(run.last().index().max(index) + 1);
            let before = run.live.count();
            run.live = (run.live | born) & !dead & run.stored;

            let id = run.place.segment();
            let segment = self.view().used_segment(id)?;
            if run.live == Bitmap::EMPTY && segment.state != SegmentState::Open {
                self.remove_run(&run)?;
            } else {
                self.update_run(&run)?;
            }
            self.set_live(id, segment, (segment.live + run.live.count()).saturating_sub(before))?;
            total += run.live.count() as i64 - before as i64;
        }
        self.counts.live = self.counts.live.saturating_add_signed(total);
        Ok(total)
    }

    /// Ends the state `Open`.
    pub fn close(&mut self, id: SegmentId, state: SegmentState) -> Result<()> {
        for run in self.view().residents(id)?.iter().filter(|run| run.live == Bitmap::EMPTY) {
            self.remove_run(run)?;
        }
        let segment = self.view().used_segment(id)?;
        self.set_live(id, Segment { state, ..segment }, segment.live)
    }
}
