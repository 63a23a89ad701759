//! `sagafs list`.

use crate::backend::{Fileset, Intent, Target};
use crate::text::name::{escape, put_json};
use crate::text::table::{self, Align::Left, Align::Right};
use crate::text::{output, size::human};
use anyhow::Result;
use serde_json::{json, Value};

/// The only type in the format. Such a fileset shares nothing, so all that is visible is allocated.
const TYPE: &str = "read-write";

/// List the filesets of an aggregate
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs list /mnt
  sagafs list --json disk.img | jq -r '.[].name'")]
pub struct List {
    #[command(flatten)]
    aggregate: Target,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl List {
    pub fn run(self) -> Result<()> {
        let mut filesets = self.aggregate.open(Intent::Read)?.filesets()?;
        filesets.sort_by(|a, b| a.name.cmp(&b.name));
        if self.json {
            return output::json(&filesets.iter().map(to_json).collect());
        }
        let header = ["NAME", "ID", "TYPE", "FILES", "VISIBLE", "ALLOCATED", "STATE"];
        let mut rows = vec![header.map(String::from)];
        rows.extend(filesets.iter().map(to_row));
        output::line(table::render([Left, Left, Left, Right, Right, Right, Left], &rows))
    }
}

/// Text, because many readers of JSON round a number of 64 bits.
fn id(fileset: &Fileset) -> String {
    format!("{:016x}", fileset.id.0)
}

fn to_row(fileset: &Fileset) -> [String; 7] {
    let state = if fileset.damaged { "damaged" } else { "ok" };
    let (files, size) = (fileset.vnodes.to_string(), human(fileset.stored_bytes));
    [escape(&fileset.name), id(fileset), TYPE.into(), files, size.clone(), size, state.into()]
}

fn to_json(fileset: &Fileset) -> Value {
    let mut object = json!({
        "id": id(fileset),
        "type": TYPE,
        "files": fileset.vnodes,
        "visible": fileset.stored_bytes,
        "allocated": fileset.stored_bytes,
        "quota": null,
        "version": fileset.version,
        "created": fileset.created,
        "damaged": fileset.damaged,
    });
    put_json(&mut object, "name", &fileset.name);
    object
}
