//! `sagafs clean`.

use crate::backend::{Intent, Target};
use crate::text::{count, output, size::human};
use anyhow::Result;
use sagafs_core::format::BLOCK_BYTES;
use serde_json::json;

/// Each step costs two checkpoints, and holds up the module's own cleaner while it runs.
const STEP_SEGMENTS: u64 = 64;

/// Run the cleaner now, until no segment is worth emptying
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs clean /mnt && fstrim /mnt
  sagafs clean --json disk.img")]
pub struct Clean {
    #[command(flatten)]
    aggregate: Target,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Clean {
    pub fn run(self) -> Result<()> {
        let aggregate = self.aggregate.open(Intent::Write)?;
        let before = aggregate.status()?.report;
        let progress = output::count_progress("segments emptied");
        let mut emptied = 0;
        // Writers can make garbage for ever, so one pass over the disk is the most that is done.
        while emptied < before.segments {
            match aggregate.clean(STEP_SEGMENTS)? {
                0 => break,
                more => emptied += more,
            }
            progress.set_position(emptied);
        }
        drop(progress);
        aggregate.close()?;

        let after = aggregate.status()?.report;
        let moved = (after.statistics.moved_blocks - before.statistics.moved_blocks) * BLOCK_BYTES;
        if self.json {
            return output::json(&json!({
                "emptied_segments": emptied,
                "moved": moved,
                "free_segments_before": before.free_segments,
                "free_segments": after.free_segments,
            }));
        }
        output::line(format_args!(
            "Emptied {} and moved {}; free segments went from {} to {}",
            count(emptied, "segment"),
            human(moved),
            before.free_segments,
            after.free_segments,
        ))
    }
}
