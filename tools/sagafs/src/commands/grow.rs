//! `sagafs grow`.

use crate::backend::{Intent, Target};
use crate::disk::SEGMENT_BYTES;
use crate::text::{output, size::human};
use anyhow::Result;
use serde_json::json;

/// Extend an aggregate over all of its device, once that has been enlarged
#[derive(clap::Args)]
#[command(after_help = "Examples:
  lvextend -L +10G vg/data && sagafs grow /mnt
  truncate -s 20G disk.img && sagafs grow disk.img")]
pub struct Grow {
    #[command(flatten)]
    aggregate: Target,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Grow {
    pub fn run(self) -> Result<()> {
        let aggregate = self.aggregate.open(Intent::Write)?;
        let [old, new] = <[u64; 2]>::from(aggregate.grow()?).map(|count| count * SEGMENT_BYTES);
        aggregate.close()?;
        if self.json {
            output::json(&json!({"old_size": old, "new_size": new}))
        } else if new > old {
            output::line(format_args!("Grew from {} to {}", human(old), human(new)))
        } else {
            output::line(format_args!(
                "The aggregate already fills its device, {}; enlarge that first \
                 (a loop device also needs `losetup -c`)",
                human(old)
            ))
        }
    }
}
