// SPDX-License-Identifier: GPL-2.0

//! `sagafs group`. A group is the read-write filesets that have its name in their settings, and a
//! clone of it is a clone `MEMBER.TAG` of each, all made in one step.

mod clones;
mod members;

use crate::backend::{Backend, Fileset, Target};
use crate::commands::filesets::Name;
use crate::commands::transfer::{DumpGroup, RestoreGroup};
use crate::text::name::escape;
use crate::transfer::derived;
use anyhow::{bail, ensure, Result};
use sagafs_core::format::{Encoded, Role, GROUP_NAME_MAX};

const TAG_MAX: usize = 64;

/// Clone, dump, restore and roll back several filesets at one instant
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group create /mnt shop db db-log
  sagafs group clone /mnt shop monday
  sagafs group rollback /mnt shop monday")]
pub struct Group {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    List(members::List),
    Create(members::Create),
    Add(members::Add),
    Remove(members::Remove),
    Delete(members::Delete),
    Clone(clones::CloneGroup),
    Rollback(clones::RollbackGroup),
    Dump(DumpGroup),
    Restore(RestoreGroup),
}

impl Group {
    pub fn run(self) -> Result<()> {
        match self.action {
            Action::List(command) => command.run(),
            Action::Create(command) => command.run(),
            Action::Add(command) => command.run(),
            Action::Remove(command) => command.run(),
            Action::Delete(command) => command.run(),
            Action::Clone(command) => command.run(),
            Action::Rollback(command) => command.run(),
            Action::Dump(command) => command.run(),
            Action::Restore(command) => command.run(),
        }
    }
}

/// The arguments that name a group.
#[derive(clap::Args)]
pub struct Subject {
    #[command(flatten)]
    pub aggregate: Target,
    /// The group
    #[arg(value_parser = parse_name)]
    pub group: Encoded<GROUP_NAME_MAX>,
}

fn parse_name(text: &str) -> Result<Encoded<GROUP_NAME_MAX>, &'static str> {
    let name = Name::parse(text).ok().and_then(|name| Encoded::copy_of(&name));
    name.ok_or("a group's name has up to 31 bytes: a letter or digit, then those and ._-+@:")
}

impl Subject {
    pub fn has(&self, fileset: &Fileset) -> bool {
        fileset.settings.group == self.group
    }

    /// Its members, by name.
    fn members(&self, aggregate: &dyn Backend) -> Result<Vec<Fileset>> {
        let mut members = aggregate.filesets()?;
        members.retain(|fileset| self.has(fileset));
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(members)
    }

    /// Likewise, for a group that must exist.
    pub fn existing(&self, aggregate: &dyn Backend) -> Result<Vec<Fileset>> {
        let (members, place) = (self.members(aggregate)?, self.aggregate.name());
        let group = escape(&self.group);
        ensure!(
            !members.is_empty(),
            "{place} has no group {group}; see `sagafs group list {place}`"
        );
        Ok(members)
    }

    /// The clones `MEMBER.TAG`, which must be of one instant.
    pub fn clones(
        &self,
        aggregate: &dyn Backend,
        members: &[Fileset],
        tag: &Name,
    ) -> Result<Vec<Fileset>> {
        let mut clones = Vec::<Fileset>::new();
        for member in members {
            let name = derived(&member.name, tag.as_str());
            let is_its =
                |it: &Fileset| it.role != Role::ReadWrite && it.clone_of == member.public_id;
            let Some(clone) = aggregate.fileset(&name)?.filter(is_its) else {
                bail!("{} has no read-only clone {}", escape(&member.name), escape(&name));
            };
            if let Some(other) = clones.first().filter(|other| other.generation != clone.generation)
            {
                bail!("{} and {} were not made at one instant", escape(&other.name), escape(&name));
            }
            clones.push(clone);
        }
        Ok(clones)
    }
}

/// The ending of the clones of a group. It leaves room for any member's name.
pub fn parse_tag(text: &str) -> Result<Name, String> {
    match text.len() {
        ..=TAG_MAX => Name::parse(text),
        _ => Err("a tag has at most 64 bytes".into()),
    }
}

/// The tag under which `clone` is one of `member`. Both can have dots.
pub fn tag_of<'a>(member: &[u8], clone: &'a [u8]) -> Option<&'a str> {
    let clone_name = std::str::from_utf8(clone).ok()?;
    let mut tags = clone_name.match_indices('.').map(|(at, _)| &clone_name[at + 1..]);
    tags.find(|tag| tag.len() <= TAG_MAX && derived(member, tag) == clone)
}

/// Fails, with `advice`, for a member of a group.
pub fn check_alone(Fileset { name, settings, .. }: &Fileset, advice: &str) -> Result<()> {
    let (name, group) = (escape(name), escape(&settings.group));
    ensure!(group.is_empty(), "{name} is in the group {group}; {advice}");
    Ok(())
}
