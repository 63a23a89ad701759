// SPDX-License-Identifier: GPL-2.0

//! Finding out, after a failed write, whether the device takes enough writes to go on.
//!
//! Each failed write spoils a segment until the next checkpoint. While the device, or the part of it
//! that has the clean segments, is away, trying on would spoil them all, and leave none for that
//! checkpoint. So single blocks are written first, to places that hold nothing.

use super::allocator::CleanWalk;
use super::Space;
use crate::core::format::{Place, SUPERBLOCK_SEGMENTS, SUPERBLOCK_SLOTS};
use crate::core::sys::{Buffer, Fault, Write};
use crate::core::{Error, Result};

/// A probe succeeds once this many clean segments have taken a write.
const GOOD_MAX: u64 = 16;
/// A probe ends once this many clean segments have failed a write.
const FAILED_MAX: u64 = 64;

impl Space {
    /// Fails if a write has failed lately, and the device still takes too few to make progress.
    pub fn check_writable(&self) -> Result<()> {
        self.volume.check_running()?;
        self.volume.settle_doubt(|| self.probe_device())
    }

    #[inline(never)]
    fn probe_device(&self) -> Result<()> {
        let buffer = &Buffer::zeroed(1)?;
        let probe = |place: Place| {
            let mut write = [Write::new(place, buffer, 0..1)];
            self.volume.write_quietly(&mut write).map(|()| write[0].fault)
        };
        let [first, second] = SUPERBLOCK_SEGMENTS.map(|segment| segment.place(SUPERBLOCK_SLOTS));
        let is_away = |fault| matches!(fault, Some(Fault::Away | Fault::Media));
        if is_away(probe(first)?) && is_away(probe(second)?) {
            return Err(Error::Unwritable);
        }

        let wanted = GOOD_MAX.min(self.checkpoint_segments() + 1);
        let mut good = if self.volume.is_full() { self.spares.get() } else { 0 };
        let (mut walk, mut failed, mut error) = (CleanWalk::new(0..u64::MAX), 0, Error::Unwritable);
        while good < wanted && failed < FAILED_MAX && !walk.is_done() {
            let Some(pin) = self.pin_clean(&mut walk, 1)?.pop() else { continue };
            match probe(pin.segment().place(0))? {
                None => {
                    self.volume.troubles.forget(pin.segment());
                    good += 1;
                }
                Some(Fault::Full) => (failed, error) = (FAILED_MAX, Error::DeviceFull),
                Some(fault) => {
                    self.volume.troubles.note(pin.segment(), fault);
                    self.retire_if_free(pin.segment())?;
                    failed += 1;
                }
            }
        }
        let can_afford_failures = self.usage.clean.get() > self.room_threshold() + wanted;
        match good >= wanted || failed == 0 || (good > 0 && can_afford_failures) {
            true => Ok(()),
            false => Err(error),
        }
    }
}
