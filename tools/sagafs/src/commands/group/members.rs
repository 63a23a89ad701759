// SPDX-License-Identifier: GPL-2.0

//! Which filesets are in a group.

use super::Subject;
use crate::backend::{Backend, Fileset, Intent, Target};
use crate::commands::filesets::Name;
use crate::text::table::{self, Align::Left};
use crate::text::{name::escape, output};
use anyhow::{bail, ensure, Context, Result};
use sagafs_core::format::{Encoded, Role, Settings, GROUP_NAME_MAX};
use sagafs_core::Operation;
use sagafs_dump::MEMBERS_MAX;
use serde_json::json;
use std::collections::BTreeMap;

/// List the groups of an aggregate, with their members
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group list /mnt")]
pub struct List {
    #[command(flatten)]
    aggregate: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub fn run(self) -> Result<()> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        let mut filesets = self.aggregate.open(Intent::Read)?.filesets()?;
        filesets.sort_by(|a, b| a.name.cmp(&b.name));
        for member in filesets.iter().filter(|it| !it.settings.group.is_empty()) {
            groups.entry(escape(&member.settings.group)).or_default().push(escape(&member.name));
        }
        if self.json {
            let describe = |(name, members)| json!({"name": name, "members": members});
            return output::json(&groups.iter().map(describe).collect());
        }
        let mut rows = vec![["GROUP", "MEMBERS"].map(String::from)];
        rows.extend(groups.into_iter().map(|(name, members)| [name, members.join(" ")]));
        output::line(table::render([Left; 2], &rows))
    }
}

#[derive(clap::Args)]
struct Change {
    #[command(flatten)]
    subject: Subject,
    /// The filesets
    #[arg(value_name = "NAME", required = true, value_parser = Name::parse)]
    names: Vec<Name>,
    /// Print the group as JSON
    #[arg(long)]
    json: bool,
}

impl Change {
    fn named(&self, aggregate: &dyn Backend) -> Result<Vec<Fileset>> {
        let mut names: Vec<_> = self.names.iter().map(Name::as_str).collect();
        names.sort();
        names.dedup();
        let place = self.subject.aggregate.name();
        let find = |name: &str| {
            let missing = || format!("{place} has no fileset {name}; see `sagafs list {place}`");
            aggregate.fileset(name.as_bytes())?.with_context(missing)
        };
        names.into_iter().map(find).collect()
    }

    fn add(&self, aggregate: &dyn Backend, present: usize) -> Result<()> {
        let mut joining = self.named(aggregate)?;
        joining.retain(|fileset| !self.subject.has(fileset));
        for Fileset { name, role, settings, inconsistent, .. } in &joining {
            let (name, other) = (escape(name), escape(&settings.group));
            ensure!(
                *role == Role::ReadWrite && !inconsistent,
                "{name} is not a read-write fileset"
            );
            ensure!(other.is_empty(), "{name} is in the group {other}; remove it from that first");
        }
        ensure!(
            present + joining.len() <= MEMBERS_MAX,
            "a group has at most {MEMBERS_MAX} members"
        );
        assign(aggregate, &joining, self.subject.group, &self.subject, self.json)
    }
}

/// Puts `filesets` in `group`, which may be none, and shows what `subject` has then.
fn assign(
    aggregate: &dyn Backend,
    filesets: &[Fileset],
    group: Encoded<GROUP_NAME_MAX>,
    subject: &Subject,
    as_json: bool,
) -> Result<()> {
    let settings: Vec<_> = filesets.iter().map(|it| Settings { group, ..it.settings }).collect();
    let both = filesets.iter().zip(&settings);
    let operations: Vec<_> = both
        .flat_map(|(it, settings)| [it.expected(), Operation::Set { name: &it.name, settings }])
        .collect();
    if !operations.is_empty() {
        aggregate.administer(&operations)?;
    }
    aggregate.close()?;
    if !as_json {
        return Ok(());
    }
    let members: Vec<_> = subject.members(aggregate)?.iter().map(|it| escape(&it.name)).collect();
    output::json(&json!({"name": escape(&subject.group), "members": members}))
}

/// Make a group of up to 24 read-write filesets
///
/// A fileset can be in one group.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group create /mnt shop db db-log")]
pub struct Create {
    #[command(flatten)]
    change: Change,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let subject = &self.change.subject;
        let aggregate = subject.aggregate.open(Intent::Write)?;
        if !subject.members(&*aggregate)?.is_empty() {
            bail!("the group {} exists; `sagafs group add` adds to it", escape(&subject.group));
        }
        self.change.add(&*aggregate, 0)
    }
}

/// Add filesets to a group
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group add /mnt shop uploads")]
pub struct Add {
    #[command(flatten)]
    change: Change,
}

impl Add {
    pub fn run(self) -> Result<()> {
        let aggregate = self.change.subject.aggregate.open(Intent::Write)?;
        self.change.add(&*aggregate, self.change.subject.existing(&*aggregate)?.len())
    }
}

/// Take filesets out of a group; they keep their files and their clones
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group remove /mnt shop uploads")]
pub struct Remove {
    #[command(flatten)]
    change: Change,
}

impl Remove {
    pub fn run(self) -> Result<()> {
        let Change { subject, json, .. } = &self.change;
        let aggregate = subject.aggregate.open(Intent::Write)?;
        let leaving = self.change.named(&*aggregate)?;
        if let Some(other) = leaving.iter().find(|fileset| !subject.has(fileset)) {
            bail!("{} is not in the group {}", escape(&other.name), escape(&subject.group));
        }
        assign(&*aggregate, &leaving, Encoded::new(), subject, *json)
    }
}

/// End a group; its filesets keep their files and their clones
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group delete /mnt shop")]
pub struct Delete {
    #[command(flatten)]
    subject: Subject,
    /// Print the group as JSON
    #[arg(long)]
    json: bool,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let aggregate = self.subject.aggregate.open(Intent::Write)?;
        let members = self.subject.existing(&*aggregate)?;
        assign(&*aggregate, &members, Encoded::new(), &self.subject, self.json)
    }
}
