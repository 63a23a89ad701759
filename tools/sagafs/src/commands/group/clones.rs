// SPDX-License-Identifier: GPL-2.0

//! Cloning a group, and returning to a clone of it.

use super::{parse_tag, Subject};
use crate::backend::Intent;
use crate::commands::filesets::{describe, warn_if_cut, warn_if_over_limit, Name};
use crate::text::{name::escape, output};
use crate::transfer::{derived, hold_still, own_clone, unused_ending};
use anyhow::Result;
use sagafs_core::format::Role;
use sagafs_core::Operation;
use serde_json::json;

/// Clone every member at one instant, as MEMBER.TAG
///
/// The members' users wait while their dirty data is written.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group clone /mnt shop           # makes or refreshes db.backup and db-log.backup
  sagafs group clone /mnt shop monday")]
pub struct CloneGroup {
    #[command(flatten)]
    subject: Subject,
    /// The ending of the clones' names; those called backup are refreshed if they exist
    #[arg(default_value = "backup", value_parser = parse_tag)]
    tag: Name,
    /// Print the clones as JSON, as `sagafs list` would
    #[arg(long)]
    json: bool,
}

impl CloneGroup {
    pub fn run(self) -> Result<()> {
        let aggregate = self.subject.aggregate.open(Intent::Write)?;
        let members = self.subject.existing(&*aggregate)?;
        let names: Vec<_> = members.iter().map(|it| derived(&it.name, self.tag.as_str())).collect();
        let replace = self.tag.as_str() == "backup";
        let role = if replace { Role::Backup } else { Role::Clone };
        let mut operations = Vec::new();
        for (member, name) in members.iter().zip(&names) {
            if replace {
                own_clone(&*aggregate, name, role, member.public_id)?;
            }
            operations.push(member.expected());
            operations.push(Operation::Clone { source: &member.name, name, role, replace });
        }
        let still = hold_still(&aggregate, &Vec::from_iter(&members))?;
        aggregate.administer(&operations)?;
        drop(still);
        aggregate.finish(false)?;
        if !self.json {
            return Ok(());
        }
        output::json(&names.iter().map(|name| describe(&*aggregate, name)).collect::<Result<_>>()?)
    }
}

/// Give every member the content of its clone MEMBER.TAG, in one step
///
/// Nothing is lost: what they had becomes the clone before-rollback-N of the group. No member may
/// be mounted.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group rollback /mnt shop monday")]
pub struct RollbackGroup {
    #[command(flatten)]
    subject: Subject,
    /// The clone of the group to return to
    #[arg(value_parser = parse_tag)]
    tag: Name,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl RollbackGroup {
    pub fn run(self) -> Result<()> {
        let aggregate = self.subject.aggregate.open(Intent::Write)?;
        let members = self.subject.existing(&*aggregate)?;
        let clones = self.subject.clones(&*aggregate, &members, &self.tag)?;
        let names: Vec<_> = members.iter().map(|member| &member.name[..]).collect();
        let tag = unused_ending(&*aggregate, &names, "before-rollback")?;
        let kept: Vec<_> = names.iter().map(|name| derived(name, &tag)).collect();
        let mut operations = Vec::new();
        for ((name, clone), keep_as) in names.iter().zip(&clones).zip(&kept) {
            operations.push(clone.expected());
            operations.push(Operation::Rollback { name, clone: &clone.name, keep_as });
        }
        aggregate.administer(&operations)?;
        clones.iter().for_each(warn_if_cut);
        names.iter().try_for_each(|name| warn_if_over_limit(&*aggregate, name))?;
        aggregate.close()?;
        let group = escape(&self.subject.group);
        match self.json {
            true => output::json(&json!({"kept_as": tag})),
            false => output::line(format_args!("What {group} had is kept as its clone {tag}")),
        }
    }
}
