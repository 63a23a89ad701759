//! Rolling forward from a checkpoint.

use super::Aggregate;
use crate::core::fileset::{Fileset, Purpose};
use crate::core::format::{Change, VnodeId, BLOCK_BYTES};
use crate::core::journal::Replay;
use crate::core::sys::Severity;
use crate::core::vnode::Outcome;
use crate::core::volume::{Alarm, Newest};
use crate::core::{Error, Result};
use core::sync::atomic::Ordering::SeqCst;

impl Aggregate {
    pub(super) fn roll_forward(&self, newest: &Newest, accept_damage: bool) -> Result<()> {
        let replayed = self.journal.replay(&newest.superblock, &mut |id, found| {
            let fileset = self.registry.table.lock().by_id(&self.space.blocking(), id)?;
            let replayed = match found {
                Replay::Apply(change) => self.replay_change(&fileset, change),
                Replay::Drop(vnode, block) => self.drop_data(&fileset, vnode, block),
            };
            match replayed {
                Ok(()) => {}
                // These errors may be transient, so the mount fails rather than drop the commits.
                Err(error @ Error::NoMemory) => return Err(error),
                Err(error @ Error::ReadFailed(_)) if !accept_damage => return Err(error),
                Err(error) => {
                    fileset.mark_damaged(
                        &self.space,
                        &fileset.record(),
                        format_args!("a synced change cannot be recovered ({error})"),
                    );
                }
            }
            Ok(())
        })?;
        if replayed.commits > 0 {
            self.volume.say(Severity::Info, format_args!("recovered {} commits", replayed.commits));
        }
        if replayed.damaged {
            self.volume.say(Severity::Error, format_args!("{}", Error::JournalDamaged));
            self.volume.raise(Alarm::Damage);
            self.journal_damaged.store(!accept_damage, SeqCst);
        } else if replayed.has_torn_tail {
            self.report_drop(format_args!("recovery dropped the last commit"));
        }
        if newest.next_is_broken && !newest.superblock.clean {
            self.report_drop(format_args!("recovery dropped the last checkpoint"));
        }
        Ok(())
    }

    /// After a crash, what was torn before any sync returned looks the same as later damage.
    fn report_drop(&self, what: core::fmt::Arguments<'_>) {
        self.volume.statistics.dropped_changes.add(1);
        let why = "which the crash cut short or which is damaged";
        self.volume.say(Severity::Warning, format_args!("{what}, {why}"));
    }

    #[inline(never)]
    fn drop_data(&self, fileset: &Fileset, vnode: VnodeId, block: u64) -> Result<()> {
        let (name, offset) = (fileset.with_record(|it| it.name), block.saturating_mul(BLOCK_BYTES));
        let (name, vnode) = (name.escape_ascii(), vnode.0);
        self.report_drop(format_args!(
            "fileset {name}, vnode {vnode}, offset {offset}: recovery dropped a write"
        ));
        // The later changes keep the versions that they had.
        fileset.transact(&self.space.blocking(), |dropped| {
            dropped.totals.version += 1;
            Ok(())
        })
    }

    fn replay_change(&self, fileset: &Fileset, change: &Change<'_>) -> Result<()> {
        let loader = &self.space.blocking();
        while let Outcome::MustTrim(vnode) =
            fileset.apply(loader, Purpose::Reserved, change, None)?
        {
            while !fileset.transact(loader, |step| step.finish_trimming(vnode))? {}
        }
        Ok(())
    }
}
