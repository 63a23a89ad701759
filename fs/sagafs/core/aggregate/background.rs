//! What the host's background threads do.

use super::Aggregate;
use crate::core::sys::Severity;
use crate::core::{Error, Result};

const REAPING_STEPS: usize = 16;

impl Aggregate {
    /// Cleans, if that is due. It needs a thread of its own. Failures are logged.
    pub fn run_cleaner(&self) {
        self.perform(&[|it| it.checkpoints.clean_in_background()]);
    }

    /// Checkpoints, commits and frees deleted filesets, as far as each is due. Failures are logged.
    pub fn run_committer(&self) {
        self.perform(&[
            |it| it.checkpoints.watch_device(),
            |it| it.checkpoints.checkpoint_in_background(),
            |it| it.checkpoints.commit_in_background(),
            Self::reap_in_background,
        ]);
    }

    /// A duty that fails does not put off the next.
    fn perform(&self, duties: &[fn(&Self) -> Result<()>]) {
        for duty in duties {
            match duty(self) {
                Ok(()) => {}
                Err(Error::ReadOnly | Error::Halted) => return,
                // These were logged when they began.
                Err(Error::Unwritable | Error::DeviceFull) => {}
                Err(error) => {
                    self.volume.say(Severity::Warning, format_args!("in the background: {error}"))
                }
            }
        }
    }

    /// Takes a few steps, and comes back for more once commits and cleaning have had their turn.
    fn reap_in_background(&self) -> Result<()> {
        for _ in 0..REAPING_STEPS {
            if !self.registry.is_reaping() || !self.registry.reap_some()? {
                return Ok(());
            }
        }
        self.checkpoints.wake();
        Ok(())
    }
}
