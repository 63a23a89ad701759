//! The report on space that `sagafs status` shows.

use super::{Capacity, Space};
use crate::core::format::SEGMENT_BLOCKS;
use crate::core::format::{Generation, Segment, SegmentId, SegmentState, Statistics};
use crate::core::volume::Condition;
use crate::core::Result;

/// The histogram has a bucket for each tenth.
pub const HISTOGRAM_BUCKETS: usize = 10;
/// How many segments are counted before writers get a turn at the map.
const SEGMENTS_PER_TURN: u64 = 4096;

/// What `sagafs status` shows.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    /// The newest durable checkpoint.
    pub generation: Generation,
    /// The capacity and the free space, as `df` shows them.
    pub space: Capacity,
    /// The blocks of data and of filesets' nodes.
    pub live_blocks: u64,
    /// All segments.
    pub segments: u64,
    /// The segments that are empty.
    pub free_segments: u64,
    /// The segments that hold the map and the registry.
    pub catalog_segments: u64,
    /// The segments that are out of use after a fault.
    pub retired_segments: u64,
    /// The open and closed segments, by the tenths of them that are live.
    pub histogram: [u64; HISTOGRAM_BUCKETS],
    /// What has happened over the aggregate's life.
    pub statistics: Statistics,
    /// The version of the format on the disk.
    pub format: u64,
    /// The aggregate's present faults.
    pub condition: Condition,
}

impl Space {
    /// The state of the space. It takes time in proportion to the segments in use.
    pub fn report(&self) -> Result<Report> {
        self.report_while(|| true)
    }

    /// Like [`Self::report`]. The histogram lags by what the ledger holds, and lacks the segments
    /// left when `goes_on` said no, or that cannot be read after a halt or in an outage.
    pub fn report_while(&self, goes_on: impl Fn() -> bool) -> Result<Report> {
        let mut histogram = [0; HISTOGRAM_BUCKETS];
        let counted = self.count_segments(&mut histogram, goes_on);
        let condition = self.volume.condition();
        // The map's nodes may be lost or out of reach, and the reason must still be told.
        if !condition.halted && !condition.device_away {
            counted?;
        }
        let map = self.map.read();
        Ok(Report {
            generation: map.durable,
            space: self.capacity(),
            live_blocks: self.usage.live.get(),
            segments: map.counts.totals.segments,
            free_segments: map.counts.clean() + map.counts.quarantined,
            catalog_segments: map.counts.totals.catalog,
            retired_segments: map.counts.totals.retired,
            histogram,
            statistics: self.volume.statistics(),
            format: self.version.get(),
            condition,
        })
    }

    fn count_segments(
        &self,
        histogram: &mut [u64; HISTOGRAM_BUCKETS],
        goes_on: impl Fn() -> bool,
    ) -> Result<()> {
        for state in [SegmentState::Open, SegmentState::Closed, SegmentState::Stream] {
            let mut next = Some((Segment { state, live: 0, stamp: 0 }, SegmentId(0)));
            while let Some(from) = next.take().filter(|_| goes_on()) {
                let (before, mut counted) = (*histogram, 0);
                self.view(|view| {
                    (*histogram, counted) = (before, 0);
                    view.queue_from(from, &mut |id, segment| {
                        if counted >= SEGMENTS_PER_TURN {
                            next = Some((segment, id));
                            return Ok(false);
                        }
                        let tenths =
                            segment.live as usize * HISTOGRAM_BUCKETS / SEGMENT_BLOCKS as usize;
                        histogram[tenths.min(HISTOGRAM_BUCKETS - 1)] += 1;
                        counted += 1;
                        Ok(true)
                    })
                })?;
            }
        }
        Ok(())
    }
}
