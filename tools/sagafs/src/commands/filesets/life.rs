//! `sagafs create`, `rename` and `delete`.

use super::settings::parse_limit;
use super::{show_result, warn_if_over_limit, Name, Subject};
use crate::backend::{Fileset, Intent, GUARD_ADVICE, OPERATIONS_MAX};
use crate::commands::group::tag_of;
use crate::commands::history::is_automatic;
use crate::holders::Holders;
use crate::text::{count, name::escape, output};
use crate::transfer::derived;
use anyhow::{bail, Result};
use rustix::process::{getegid, geteuid};
use sagafs_core::format::{Role, Settings};
use sagafs_core::{Operation, Owner};
use serde_json::json;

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
    /// Print the result as JSON, as `sagafs info` would
    #[arg(long)]
    json: bool,
}

impl Create {
    pub fn run(self) -> Result<()> {
        let (aggregate, name) = (self.subject.aggregate.open(Intent::Write)?, &*self.subject.name);
        let owner = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw(), permissions: 0o755 };
        let (quota, alloc_limit) = (self.quota.unwrap_or(0), self.alloc_limit.unwrap_or(0));
        let settings = &Settings { quota, alloc_limit, ..Settings::default() };
        aggregate
            .administer(&[Operation::Create { name, owner }, Operation::Set { name, settings }])?;
        warn_if_over_limit(&*aggregate, name)?;
        aggregate.close()?;
        show_result(self.json, &*aggregate, name)
    }
}

/// Rename a fileset
///
/// The clones that are found by its name are renamed with it: NAME.backup, NAME.readonly,
/// NAME.restored, NAME.released-ID, NAME.auto-TIME, and each NAME.TAG of a group's member. Replicas on
/// other aggregates keep their names.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs rename /mnt alice alice-old")]
pub struct Rename {
    #[command(flatten)]
    subject: Subject,
    /// Its new name
    #[arg(value_parser = Name::parse)]
    new: Name,
    /// Print the result as JSON, as `sagafs info` would
    #[arg(long)]
    json: bool,
}

impl Rename {
    pub fn run(self) -> Result<()> {
        let (aggregate, fileset) = self.subject.open(Intent::Write)?;
        let mut renames = vec![(self.subject.name.to_vec(), self.new.to_vec())];
        for other in aggregate.filesets()? {
            if other.clone_of == fileset.public_id {
                renames.extend(self.follower(&fileset, &other)?.map(|new| (other.name, new)));
            }
        }
        // These can be too many for one step, and only they may lag behind.
        renames[1..].sort_by_key(|(old, _)| ending(old).contains('-'));
        let operations: Vec<_> =
            renames.iter().map(|(from, to)| Operation::Rename { from, to }).collect();
        operations.chunks(OPERATIONS_MAX).try_for_each(|batch| aggregate.administer(batch))?;
        aggregate.close()?;
        show_result(self.json, &*aggregate, &self.new)
    }

    /// The new name of `clone`, if the tools find it by the name of its fileset.
    fn follower(&self, fileset: &Fileset, clone: &Fileset) -> Result<Option<Vec<u8>>> {
        if clone.role == Role::Clone && !fileset.settings.group.is_empty() {
            let tag = tag_of(&fileset.name, &clone.name);
            return Ok(tag.map(|tag| derived(&self.new, tag)));
        }
        let ending = ending(&clone.name);
        if clone.name != derived(&self.subject.name, ending) {
            return Ok(None);
        }
        Ok(match (clone.role, ending) {
            (Role::Backup, "backup") | (Role::Replica, "readonly") => {
                Some(self.new.with(ending)?.to_vec())
            }
            (Role::Clone, _) if ending == "restored" || ending.starts_with("released-") => {
                Some(derived(&self.new, ending))
            }
            (Role::History, _) if is_automatic(clone) => Some(derived(&self.new, ending)),
            _ => None,
        })
    }
}

/// What follows the last dot of a name, if that is as short as the tools' own endings.
fn ending(name: &[u8]) -> &str {
    let last = name.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    std::str::from_utf8(last)
        .ok()
        .filter(|it| it.len() <= "auto-20260101T000000Z-99".len())
        .unwrap_or("")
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
    /// Print the names of what was deleted, as JSON
    #[arg(long)]
    json: bool,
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
        if let Some(guarded) = doomed.iter().find(|fileset| fileset.settings.guarded) {
            bail!("cannot delete {name}: {} is guarded{GUARD_ADVICE}", escape(&guarded.name));
        }
        if let Some(mounted) = doomed.iter().find(|fileset| fileset.mounted) {
            let (holders, mounted) = (Holders::of_filesets(&[mounted]), escape(&mounted.name));
            bail!("cannot delete {name}: {mounted} is mounted; unmount it first{holders}");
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
        aggregate.finish(self.wait)?;
        if !self.json {
            return Ok(());
        }
        let names: Vec<_> = doomed.iter().map(|fileset| escape(&fileset.name)).collect();
        output::json(&json!({"deleted": names}))
    }
}
