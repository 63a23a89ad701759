//! `sagafs create`, `rename` and `delete`.

use super::settings::parse_limit;
use super::{Name, Subject};
use crate::backend::{Fileset, Intent, OPERATIONS_MAX};
use crate::text::{count, name::escape, output};
use anyhow::{bail, Result};
use rustix::process::{getegid, geteuid};
use sagafs_core::format::{Role, Settings};
use sagafs_core::{Operation, Owner};

/// Make an empty fileset
///
/// Its root directory belongs to the caller, with mode 755.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs create /mnt alice --quota 10G
  mount -t sagafs -o fileset=alice /dev/vda /home/alice && chown alice: /home/alice")]
pub struct Create {
    #[command(flatten)]
    subject: Subject,
    /// The limit on all that it has, shared with clones or not
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    quota: Option<u64>,
    /// The limit on what it has beyond its newest clone
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    alloc_limit: Option<u64>,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let (aggregate, name) = (self.subject.aggregate.open(Intent::Write)?, &*self.subject.name);
        let owner = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw(), permissions: 0o755 };
        let (quota, alloc_limit) = (self.quota.unwrap_or(0), self.alloc_limit.unwrap_or(0));
        let settings = &Settings { quota, alloc_limit, ..Settings::default() };
        aggregate
            .administer(&[Operation::Create { name, owner }, Operation::Set { name, settings }])?;
        aggregate.close()
    }
}

/// Rename a fileset, and its NAME.backup with it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs rename /mnt alice alice-old")]
pub struct Rename {
    #[command(flatten)]
    subject: Subject,
    /// Its new name
    #[arg(value_parser = Name::parse)]
    new: Name,
}

impl Rename {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let mut renames = vec![(self.subject.name.clone(), self.new.clone())];
        if let Ok(backup) = self.subject.name.with("backup") {
            let is_its_backup =
                |found: Fileset| found.role == Role::Backup && found.clone_of == fileset.public_id;
            if aggregate.fileset(&backup)?.is_some_and(is_its_backup) {
                renames.push((backup, self.new.with("backup")?));
            }
        }
        let operations: Vec<_> =
            renames.iter().map(|(from, to)| Operation::Rename { from, to }).collect();
        aggregate.administer(&operations)?;
        aggregate.close()
    }
}

/// Delete a fileset or a clone
///
/// On a mounted aggregate it returns at once, and the space comes back in the background. Writable
/// clones are filesets in their own right, and always stay.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs delete /mnt alice.backup
  sagafs delete /mnt alice --with-clones --wait")]
pub struct Delete {
    #[command(flatten)]
    subject: Subject,
    /// Delete its read-only clones too, and theirs; without this, having any is an error
    #[arg(long)]
    with_clones: bool,
    /// Return only when the space has come back
    #[arg(long)]
    wait: bool,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let mut others = aggregate.filesets()?;
        others.retain(|other| other.role != Role::ReadWrite && other.id != fileset.id);
        let mut doomed = vec![fileset];
        let mut next = 0;
        while let Some(origin) = doomed.get(next).map(|fileset| fileset.public_id) {
            let clones;
            (clones, others) =
                others.into_iter().partition::<Vec<_>, _>(|other| other.clone_of == origin);
            doomed.extend(clones);
            next += 1;
        }

        let name = escape(&self.subject.name);
        if let (Some(first), false) = (doomed.get(1), self.with_clones) {
            let (clones, first) =
                (count(doomed.len() as u64 - 1, "read-only clone"), escape(&first.name));
            bail!("{name} has {clones}, such as {first}; add --with-clones to delete all");
        }
        if let Some(mounted) = doomed.iter().find(|fileset| fileset.mounted) {
            bail!("cannot delete {name}: {} is mounted; unmount it first", escape(&mounted.name));
        }
        // The fileset itself goes last, so that after a failure the command can be run again.
        let operations: Vec<_> =
            doomed.iter().rev().map(|fileset| Operation::Delete { name: &fileset.name }).collect();
        let progress = output::count_progress("filesets deleted");
        for batch in operations.chunks(OPERATIONS_MAX) {
            aggregate.administer(batch)?;
            progress.inc(batch.len() as u64);
        }
        drop(progress);
        aggregate.finish(self.wait)
    }
}
