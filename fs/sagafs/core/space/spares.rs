// SPDX-License-Identifier: GPL-2.0

//! Spares: the way out of a thin pool that has run full.
//!
//! Space is freed by a checkpoint, which needs somewhere to write. So on a device that may be thin,
//! a few clean segments are written once, never discarded, and used last. Once the device says that
//! it is full they are used first, and file data is refused until they are all back.

use super::{Space, Upkeep};
use crate::core::format::{Segment, SegmentId, SEGMENT_BLOCKS};
use crate::core::sys::{Buffer, Fault, Write};
use crate::core::volume::Pin;
use crate::core::{Error, Result};

/// A checkpoint after failed writes opens a segment for nodes, two for the catalog, and up to three
/// for what was stranded.
const SPARES_MAX: u64 = 8;
/// An aggregate that has used fewer segments has little to free, and gets no spares.
const USED_WITHOUT_SPARES: u64 = 16;
/// Zeros might be stored as a hole.
const FILLER: u8 = 0x5a;

impl Space {
    /// Whether [`Self::provision`] has anything to do.
    pub fn needs_provisioning(&self) -> bool {
        // Where clean segments are scarce, spares would be used up as fast as they were written.
        self.volume.is_full()
            || (self.lacks_spares()
                && self.usage.clean.get() > self.room_threshold() + 4 * SPARES_MAX)
    }

    fn lacks_spares(&self) -> bool {
        let wanted = || {
            let used = self.volume.segments.get().saturating_sub(self.usage.clean.get());
            SPARES_MAX.min(used.saturating_sub(USED_WITHOUT_SPARES) / 4)
        };
        self.volume.can_discard() && self.spares.get() < wanted()
    }

    /// Writes the spares that are lacking. It fails only if the device is full.
    pub fn provision(&self, _upkeep: &mut Upkeep) -> Result<()> {
        while self.needs_provisioning() {
            let mut buffer = Buffer::zeroed(SEGMENT_BLOCKS as usize)?;
            buffer.fill(FILLER);
            let Some(pin) = self.pin_future_spare()? else { break };
            let (place, blocks) = (pin.segment().place(0), 0..SEGMENT_BLOCKS as usize);
            let mut write = [Write::new(place, &buffer, blocks)];
            if self.volume.is_full() {
                // This write only tests for room, so a refusal is not logged or counted.
                self.volume.write_quietly(&mut write)?;
            } else {
                self.volume.write(&mut write)?;
            }
            match write[0].fault {
                Some(Fault::Full) => return Err(Error::DeviceFull),
                Some(_) => break,
                None if self.lacks_spares() => {
                    self.edit(|edit| edit.set_segment(pin.segment(), Segment::SPARE))?
                }
                None => self.volume.note_room(),
            }
        }
        // The next write finds out whether the device is still full.
        self.volume.note_room();
        Ok(())
    }

    fn pin_future_spare(&self) -> Result<Option<Pin>> {
        self.edit(|edit| {
            let Some(id) = edit.take_unless_spare(&mut false)? else { return Ok(None) };
            edit.set_segment(id, Segment::FREE)?;
            Ok(Some(self.volume.pin(id)))
        })
    }

    /// Counts the spares that earlier mounts have left.
    pub(super) fn count_spares(&self) -> Result<()> {
        let (mut map, mut spares) = (self.map.write(), 0);
        map.view(&self.blocking()).queue_from((Segment::SPARE, SegmentId(0)), &mut |_, _| {
            spares += 1;
            Ok(spares < SPARES_MAX)
        })?;
        map.counts.spares = spares;
        self.spares.set(spares);
        Ok(())
    }
}
