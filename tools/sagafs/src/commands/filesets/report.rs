//! `sagafs list` and `sagafs info`.

use super::Subject;
use crate::backend::{Backend, Fileset, Intent, Target};
use crate::commands::history::Survey;
use crate::text::name::{escape, put_json};
use crate::text::table::{self, Align::Left, Align::Right};
use crate::text::{output, retention, size::human, time::utc};
use anyhow::Result;
use sagafs_core::format::{Retention, Role, Settings};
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
        let survey = Survey::with(&*aggregate, filesets.clone());
        let measured = filesets.iter().map(|fileset| (fileset, history(&survey, fileset)));
        if self.json {
            return output::json(&measured.map(|(it, history)| to_json(it, history)).collect());
        }
        let header = [
            "NAME",
            "ID",
            "TYPE",
            "FILES",
            "VISIBLE",
            "ALLOCATED",
            "QUOTA",
            "STATE",
            "HISTORY",
            "LIMIT",
        ];
        let mut rows = vec![header.map(String::from)];
        rows.extend(measured.map(|(fileset, history)| to_row(fileset, history)));
        let columns = [Left, Left, Left, Right, Right, Right, Right, Left, Right, Right];
        output::line(table::render(columns, &rows))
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
        let history = history_of_one(&*aggregate, &fileset);
        if self.json {
            return output::json(&to_json(&fileset, history));
        }
        let [name, id, role, files, visible, allocated, quota, state, ..] =
            to_row(&fileset, history);
        let Settings { keep, history_limit, .. } = fileset.settings;
        let has_history = history > Some(0) || history_limit > 0 || keep != Retention::default();
        let optional = [
            ("Clone of", clone_of(&fileset)),
            ("UUID", uuid(&fileset)),
            ("Guarded", fileset.settings.guarded.then(|| "yes".into())),
            ("Group", group(&fileset)),
            ("Keep", retention::show(keep)),
            ("History", history.filter(|_| has_history).map(human)),
            ("History limit", has_history.then(|| show_limit(history_limit))),
            (
                "Damage",
                fileset.cut.then(|| "fsck has cut data, names or attributes out of it".into()),
            ),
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
    Ok(aggregate.fileset(name)?.map(|it| to_json(&it, history_of_one(aggregate, &it))).into())
}

/// The bytes that the history of a read-write fileset takes. If they cannot be found, as in a
/// damaged aggregate, all else is still shown.
fn history(survey: &Survey<'_>, fileset: &Fileset) -> Option<u64> {
    let measured = (fileset.role == Role::ReadWrite).then(|| survey.history_bytes(fileset))?;
    measured.inspect_err(|error| warn_unmeasured(fileset, error)).ok()
}

fn history_of_one(aggregate: &dyn Backend, fileset: &Fileset) -> Option<u64> {
    let survey = (fileset.role == Role::ReadWrite).then(|| Survey::of(aggregate))?;
    history(&survey.inspect_err(|error| warn_unmeasured(fileset, error)).ok()?, fileset)
}

fn warn_unmeasured(fileset: &Fileset, error: &anyhow::Error) {
    output::warn(format_args!(
        "cannot measure the history of {}: {error:#}",
        escape(&fileset.name)
    ));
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
        _ if !fileset.is_sound() => "damaged",
        Fileset { inconsistent: true, .. } => "inconsistent",
        Fileset { mounted: true, .. } => "mounted",
        _ if fileset.settings.offline => "offline",
        _ => "online",
    }
}

fn to_row(fileset: &Fileset, history: Option<u64>) -> [String; 10] {
    [
        escape(&fileset.name),
        show_id(fileset.public_id),
        role(fileset).into(),
        fileset.vnodes.to_string(),
        human(fileset.visible),
        human(fileset.allocated),
        show_limit(fileset.settings.quota),
        state(fileset).into(),
        history.map_or("-".into(), human),
        show_limit(fileset.settings.history_limit),
    ]
}

fn to_json(fileset: &Fileset, history: Option<u64>) -> Value {
    let mut object = json!({
        "id": show_id(fileset.public_id),
        "type": role(fileset),
        "state": if fileset.settings.offline { "offline" } else { "online" },
        "mounted": fileset.mounted,
        "damaged": !fileset.is_sound(),
        "cut": fileset.cut,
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
        "history": history,
        "history_limit": limit(fileset.settings.history_limit),
        "write_delay": fileset.settings.write_delay,
    });
    put_json(&mut object, "name", &fileset.name);
    put_json(&mut object, "message", &fileset.settings.message);
    object
}
