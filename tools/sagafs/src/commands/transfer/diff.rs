//! `sagafs diff`.

use crate::backend::{Handle, Intent, Purpose};
use crate::commands::filesets::{Name, Subject};
use crate::text::name::{escape, put_json};
use crate::text::output;
use crate::transfer::changes::{self, Change};
use anyhow::Result;
use serde_json::json;

/// List what differs between a fileset and another, without reading what they share
///
/// Each line is `+ PATH` (added), `- PATH` (removed), `M PATH` (modified) or `R OLD -> NEW`
/// (renamed). It goes by what was written, and does not compare the bytes of files.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs diff /mnt alice.backup alice
  sagafs diff --json /mnt alice.monday alice.tuesday | jq -r '.[].path'")]
pub struct Diff {
    #[command(flatten)]
    old: Subject,
    /// The newer one
    #[arg(value_parser = Name::parse)]
    new: Name,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub fn run(self) -> Result<()> {
        let (aggregate, _) = self.old.open(Intent::Heal)?;
        self.old.existing(&*aggregate, &self.new)?;
        let open = |name| Handle::open(&aggregate, name, Purpose::Read);
        let changes = changes::list(&open(&self.old.name)?, &open(&self.new)?)?;
        aggregate.finish(false)?;
        if self.json {
            return output::json(&changes.iter().map(to_json).collect());
        }
        let line = |(path, change): &(Vec<u8>, Change)| match change {
            Change::Added => format!("+ {}\n", escape(path)),
            Change::Removed => format!("- {}\n", escape(path)),
            Change::Modified => format!("M {}\n", escape(path)),
            Change::Renamed { from } => format!("R {} -> {}\n", escape(from), escape(path)),
        };
        output::bytes(changes.iter().map(line).collect::<String>().as_bytes())
    }
}

fn to_json((path, change): &(Vec<u8>, Change)) -> serde_json::Value {
    let mut object = json!({"change": match change {
        Change::Added => "added",
        Change::Removed => "removed",
        Change::Modified => "modified",
        Change::Renamed { .. } => "renamed",
    }});
    put_json(&mut object, "path", path);
    if let Change::Renamed { from } = change {
        put_json(&mut object, "from", from);
    }
    object
}
