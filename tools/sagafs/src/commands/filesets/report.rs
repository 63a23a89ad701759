//! `sagafs list` and `sagafs info`.

use super::Subject;
use crate::backend::{Backend, Fileset, Intent, Target};
use crate::text::name::{escape, put_json};
use crate::text::table::{self, Align::Left, Align::Right};
use crate::text::{output, retention, size::human, time::utc};
use anyhow::Result;
use sagafs_core::format::Role;
use serde_json::{json, Value};
use uuid::Uuid;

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
        let aggregate = self.aggregate.open(Intent::Read)?;
        let settled = aggregate.filesets()?.into_iter().map(|fileset| aggregate.settled(fileset));
        let mut filesets = settled.collect::<Result<Vec<_>>>()?;
        filesets.sort_by(|a, b| a.name.cmp(&b.name));
        if self.json {
            return output::json(&filesets.iter().map(to_json).collect());
        }
        let header = ["NAME", "ID", "TYPE", "FILES", "VISIBLE", "ALLOCATED", "QUOTA", "STATE"];
        let mut rows = vec![header.map(String::from)];
        rows.extend(filesets.iter().map(to_row));
        output::line(table::render([Left, Left, Left, Right, Right, Right, Right, Left], &rows))
    }
}

/// Show all about one fileset
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs info /mnt alice
  sagafs info --json /mnt alice | jq .visible")]
pub struct Info {
    #[command(flatten)]
    subject: Subject,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Info {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Read)?;
        let fileset = aggregate.settled(fileset)?;
        if self.json {
            return output::json(&to_json(&fileset));
        }
        let [name, id, role, files, visible, allocated, quota, state] = to_row(&fileset);
        let optional = [
            ("Clone of", clone_of(&fileset)),
            ("UUID", uuid(&fileset)),
            ("Guarded", fileset.settings.guarded.then(|| "yes".into())),
            ("Group", group(&fileset)),
            ("Keep", retention::show(fileset.settings.keep)),
            (
                "Write delay",
                Some(fileset.settings.write_delay).filter(|&it| it > 0).map(|it| format!("{it} s")),
            ),
            ("Message", Some(escape(&fileset.settings.message)).filter(|text| !text.is_empty())),
        ];
        let fields = [
            ("Name", name),
            ("Id", id),
            ("Type", role),
            ("State", state),
            ("Created", format!("{} UTC", utc(fileset.created))),
            ("Version", fileset.version.to_string()),
            ("Files", files),
            ("Visible", visible),
            ("Quota", quota),
            ("Allocated", allocated),
            ("Allocation limit", show_limit(fileset.settings.alloc_limit)),
        ];
        let present = optional.into_iter().filter_map(|(label, value)| Some((label, value?)));
        output::line(table::fields(fields.into_iter().chain(present)))
    }
}

/// Follows a change to the fileset `name`, if `--json` was given.
pub fn show_result(is_wanted: bool, aggregate: &dyn Backend, name: &[u8]) -> Result<()> {
    match is_wanted {
        true => output::json(&describe(aggregate, name)?),
        false => Ok(()),
    }
}

/// It is null if someone else has removed the fileset since.
pub fn describe(aggregate: &dyn Backend, name: &[u8]) -> Result<Value> {
    Ok(aggregate.fileset(name)?.as_ref().map(to_json).into())
}

/// Text, because many readers of JSON round a number of 64 bits.
pub fn show_id(id: u64) -> String {
    format!("{id:016x}")
}

fn clone_of(fileset: &Fileset) -> Option<String> {
    (fileset.clone_of != 0).then(|| show_id(fileset.clone_of))
}

fn uuid(fileset: &Fileset) -> Option<String> {
    (fileset.role != Role::ReadWrite).then(|| Uuid::from_bytes(fileset.uuid).to_string())
}

fn group(fileset: &Fileset) -> Option<String> {
    Some(escape(&fileset.settings.group)).filter(|name| !name.is_empty())
}

fn limit(bytes: u64) -> Option<u64> {
    (bytes > 0).then_some(bytes)
}

fn show_limit(bytes: u64) -> String {
    limit(bytes).map_or("none".into(), human)
}

fn role(fileset: &Fileset) -> &'static str {
    match fileset.role {
        Role::ReadWrite => "read-write",
        Role::Clone => "clone",
        Role::Backup => "backup",
        Role::Replica => "replica",
        Role::History => "history",
    }
}

fn state(fileset: &Fileset) -> &'static str {
    match fileset {
        Fileset { damaged: true, .. } => "damaged",
        Fileset { inconsistent: true, .. } => "inconsistent",
        Fileset { mounted: true, .. } => "mounted",
        _ if fileset.settings.offline => "offline",
        _ => "online",
    }
}

fn to_row(fileset: &Fileset) -> [String; 8] {
    [
        escape(&fileset.name),
        show_id(fileset.public_id),
        role(fileset).into(),
        fileset.vnodes.to_string(),
        human(fileset.visible),
        human(fileset.allocated),
        show_limit(fileset.settings.quota),
        state(fileset).into(),
    ]
}

fn to_json(fileset: &Fileset) -> Value {
    let mut object = json!({
        "id": show_id(fileset.public_id),
        "type": role(fileset),
        "state": if fileset.settings.offline { "offline" } else { "online" },
        "mounted": fileset.mounted,
        "damaged": fileset.damaged,
        "inconsistent": fileset.inconsistent,
        "files": fileset.vnodes,
        "visible": fileset.visible,
        "allocated": fileset.allocated,
        "quota": limit(fileset.settings.quota),
        "alloc_limit": limit(fileset.settings.alloc_limit),
        "version": fileset.version,
        "created": fileset.created,
        "clone_of": clone_of(fileset),
        "uuid": uuid(fileset),
        "guarded": fileset.settings.guarded,
        "group": group(fileset),
        "keep": retention::show(fileset.settings.keep),
        "write_delay": fileset.settings.write_delay,
    });
    put_json(&mut object, "name", &fileset.name);
    put_json(&mut object, "message", &fileset.settings.message);
    object
}
