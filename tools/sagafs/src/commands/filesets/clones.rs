//! `sagafs clone`, `rollback` and `swap`.

use super::{describe, show_result, warn_if_over_limit, Name, Subject};
use crate::backend::{Backend, Fileset, Intent};
use crate::commands::group::check_alone;
use crate::text::{name::escape, output};
use crate::transfer::unused_ending;
use anyhow::{bail, Result};
use sagafs_core::format::{Role, Settings};
use sagafs_core::Operation;
use serde_json::json;
use std::collections::HashMap;

/// Clone a fileset, at once and without copying
///
/// The clone has every write that returned before it was asked for. A writable one starts with
/// the limits of the fileset.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs clone /mnt alice                    # makes or refreshes alice.backup
  sagafs clone /mnt alice alice.monday
  sagafs clone /mnt alice.monday trial --writable")]
pub struct MakeClone {
    #[command(flatten)]
    subject: Subject,
    /// The clone's name [default: NAME.backup, which is refreshed if it exists]
    #[arg(value_parser = Name::parse)]
    new: Option<Name>,
    /// Make a fileset that can be changed
    #[arg(long, requires = "new")]
    writable: bool,
    /// Print the result as JSON, as `sagafs info` would
    #[arg(long)]
    json: bool,
}

impl MakeClone {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let backup = self.subject.name.with("backup");
        let (name, role) = match (self.new, self.writable) {
            (Some(new), true) => (new, Role::ReadWrite),
            (Some(new), false) if backup.as_ref().ok() != Some(&new) => (new, Role::Clone),
            _ => (backup?, Role::Backup),
        };
        let replace = role == Role::Backup;
        let is_foreign = |old: Fileset| old.role != role || old.clone_of != fileset.public_id;
        if replace && aggregate.fileset(&name)?.is_some_and(is_foreign) {
            bail!(
                "{} exists, and is not this fileset's backup; rename or delete it",
                escape(&name)
            );
        }
        let Settings { quota, alloc_limit, write_delay, .. } = fileset.settings;
        let settings = &Settings { quota, alloc_limit, write_delay, ..Settings::default() };
        let operations = [
            Operation::Clone { source: &self.subject.name, name: &name, role, replace },
            Operation::Set { name: &name, settings },
        ];
        aggregate.administer(&operations[..1 + usize::from(self.writable)])?;
        warn_if_cut(&fileset);
        aggregate.finish(false)?;
        show_result(self.json, &*aggregate, &name)
    }
}

/// Give a fileset the content of a clone
///
/// Nothing is lost: what the fileset had becomes the clone NAME.before-rollback-N. The fileset must
/// not be mounted.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  umount /home/alice && sagafs rollback /mnt alice alice.backup")]
pub struct Rollback {
    #[command(flatten)]
    subject: Subject,
    /// The read-only clone to return to
    #[arg(value_parser = Name::parse)]
    clone: Name,
    /// The name under which to keep what the fileset has now
    #[arg(long, value_name = "NAME", value_parser = Name::parse)]
    keep_as: Option<Name>,
    /// Roll back a member of a group without the others
    #[arg(long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Rollback {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let (name, clone) = (&self.subject.name, &self.clone);
        if !self.force {
            check_alone(&fileset, "use `sagafs group rollback`, or add --force")?;
        }
        let past = self.subject.existing(&*aggregate, clone)?;
        if are_strangers(&*aggregate, &fileset, &past)? {
            bail!(
                "{} is not a clone of {}; to give it that content, make a --writable clone and swap",
                clone.0,
                name.0
            );
        }
        let keep_as = match self.keep_as {
            Some(chosen) if aggregate.fileset(&chosen)?.is_some() => {
                bail!("{} exists; --keep-as takes a new name", chosen.0)
            }
            Some(chosen) => chosen,
            None => name.derived(&unused_ending(&*aggregate, &[name], "before-rollback")?),
        };
        aggregate.administer(&[Operation::Rollback { name, clone, keep_as: &keep_as }])?;
        warn_if_cut(&past);
        warn_if_over_limit(&*aggregate, name)?;
        aggregate.close()?;
        match self.json {
            true => output::json(&json!({"kept_as": keep_as.0})),
            false => output::line(format_args!("What {} had is kept as {}", name.0, keep_as.0)),
        }
    }
}

/// Follows a command that has copied `clone`.
pub fn warn_if_cut(clone: &Fileset) {
    if clone.cut {
        output::warn(format_args!(
            "{} is damaged: what fsck has cut out of it is missing from the copy too",
            escape(&clone.name)
        ));
    }
}

/// Whether the two are known to descend from different filesets. A slip of the name must not put one
/// user's files in the home of another.
fn are_strangers(aggregate: &dyn Backend, fileset: &Fileset, clone: &Fileset) -> Result<bool> {
    if clone.clone_of == fileset.public_id {
        return Ok(false);
    }
    let parents: HashMap<_, _> =
        aggregate.filesets()?.iter().map(|it| (it.public_id, it.clone_of)).collect();
    // It is unknown once a fileset on the way has been deleted.
    let founder = |start: &Fileset| {
        let line = std::iter::successors(Some(start.public_id), |id| parents.get(id).copied());
        line.take(parents.len()).find(|id| parents.get(id) == Some(&0))
    };
    Ok(founder(fileset).zip(founder(clone)).is_some_and(|(a, b)| a != b))
}

/// Exchange the contents of two filesets, in one step
///
/// Each name keeps its id and its settings. Neither fileset may be mounted.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs swap /mnt site site-next")]
pub struct Swap {
    #[command(flatten)]
    subject: Subject,
    /// The other fileset
    #[arg(value_parser = Name::parse)]
    other: Name,
    /// Swap a member of a group without the others
    #[arg(long)]
    force: bool,
    /// Print both results as JSON, as `sagafs list` would
    #[arg(long)]
    json: bool,
}

impl Swap {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let other = self.subject.existing(&*aggregate, &self.other)?;
        if !self.force {
            [fileset, other].iter().try_for_each(|it| check_alone(it, "add --force"))?;
        }
        if self.other == self.subject.name {
            bail!("cannot swap {} with itself", self.other.0);
        }
        aggregate.administer(&[Operation::Swap { a: &self.subject.name, b: &self.other }])?;
        warn_if_over_limit(&*aggregate, &self.subject.name)?;
        warn_if_over_limit(&*aggregate, &self.other)?;
        aggregate.close()?;
        if !self.json {
            return Ok(());
        }
        output::json(&json!([
            describe(&*aggregate, &self.subject.name)?,
            describe(&*aggregate, &self.other)?
        ]))
    }
}
