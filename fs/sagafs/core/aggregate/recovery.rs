//! Rolling forward from a checkpoint.

use super::Aggregate;
use crate::core::fileset::{Author, Fileset};
use crate::core::format::{Change, Superblock};
use crate::core::sys::Severity;
use crate::core::vnode::Outcome;
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

impl Aggregate {
    pub(super) fn roll_forward(&self, checkpoint: &Superblock, accept_damage: bool) -> Result<()> {
        let replayed = self.log.replay(checkpoint, &mut |id, change| {
            let fileset = self.registry.lock().by_id(&self.log, id)?;
            match self.replay_change(&fileset, change) {
                Ok(()) => {}
                // These may pass, and then nothing need be lost.
                Err(error @ Error::NoMemory) => return Err(error),
                Err(error @ Error::ReadFailed(_)) if !accept_damage => return Err(error),
                Err(error) => {
                    fileset.mark_damaged(
                        &self.log,
                        &fileset.record(),
                        format_args!("a synced change cannot be recovered ({error})"),
                    );
                }
            }
            Ok(())
        })?;
        if replayed.commits > 0 {
            self.log
                .disk
                .say(Severity::Info, format_args!("recovered {} commits", replayed.commits));
        }
        if replayed.damaged {
            self.log.disk.say(Severity::Error, format_args!("{}", Error::JournalDamaged));
            self.journal_damaged.store(!accept_damage, SeqCst);
        }
        Ok(())
    }

    fn replay_change(&self, fileset: &Fileset, change: &Change<'_>) -> Result<()> {
        while let Outcome::MustTrim(vnode) = fileset.apply(&self.log, change, Author::Replay)? {
            while !fileset.transact(&self.log, |step| step.finish_trimming(vnode))? {}
        }
        Ok(())
    }
}
