// SPDX-License-Identifier: GPL-2.0

//! `sagafs group dump` and `sagafs group restore`.

use super::dump::{Dumping, Output, CANNOT_WRITE};
use super::restore::{put_in_place, Input, Restoring};
use crate::backend::{Backend, Intent};
use crate::commands::filesets::{describe, warn_if_over_limit, Name};
use crate::commands::group::{parse_tag, Subject};
use crate::text::{name::escape, output};
use crate::transfer::hold_still;
use anyhow::{bail, Context, Result};
use sagafs_dump::{DumpReader, DumpWriter};
use serde_json::{json, Value};
use std::fs::File;
use std::rc::Rc;

/// Write all the members as one stream, as they are at one instant
///
/// To send increments later, dump a clone of the group, and keep it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group dump /mnt shop -o shop.dump
  sagafs group dump /mnt shop --clone tuesday --since monday | sagafs group restore /backup shop")]
pub struct DumpGroup {
    #[command(flatten)]
    subject: Subject,
    /// Dump this clone of the group
    #[arg(long, value_name = "TAG", value_parser = parse_tag)]
    clone: Option<Name>,
    /// Write only the changes since this clone of the group
    #[arg(long, value_name = "TAG", value_parser = parse_tag)]
    since: Option<Name>,
    #[command(flatten)]
    output: Output,
}

impl DumpGroup {
    pub fn run(self) -> Result<()> {
        self.output.write(|out| {
            let aggregate = self.subject.aggregate.open(Intent::Heal)?;
            let written = self.write(&aggregate, out);
            let finished = aggregate.finish(false);
            written.and_then(|written| finished.map(|()| written))
        })
    }

    fn write(&self, aggregate: &Rc<dyn Backend>, out: &File) -> Result<Value> {
        let members = self.subject.existing(&**aggregate)?;
        let tagged = |tag: &Option<Name>| {
            tag.as_ref().map(|tag| self.subject.clones(&**aggregate, &members, tag)).transpose()
        };
        let (clones, bases) = (tagged(&self.clone)?, tagged(&self.since)?);
        let contents: Vec<_> = clones.as_ref().unwrap_or(&members).iter().collect();
        let still = hold_still(aggregate, &contents)?;
        let open = |(index, content)| {
            Dumping::open(aggregate, content, bases.as_ref().map(|all| &all[index]))
        };
        let opened = contents.into_iter().enumerate().map(open).collect::<Result<Vec<_>>>()?;
        drop(still);

        let names: Vec<_> = members.iter().map(|member| &member.name[..]).collect();
        let mut dump = DumpWriter::of_group(out, &names).context(CANNOT_WRITE)?;
        let send = |member: &Dumping| {
            dump.begin(&member.header).context(CANNOT_WRITE)?;
            member.send(&mut dump)
        };
        opened.iter().map(send).collect()
    }
}

/// Make a group from a dump of one, or bring it up to date
///
/// All the members change in one step, or none does. Those that exist must be in GROUP, and not be
/// mounted; what they had is kept as the clone before-restore-N of the group.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs group restore /backup shop -i shop.dump")]
pub struct RestoreGroup {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    input: Input,
    /// Print the members as JSON, as `sagafs list` would
    #[arg(long)]
    json: bool,
}

impl RestoreGroup {
    pub fn run(self) -> Result<()> {
        let (dump, names) = DumpReader::of_group(self.input.open()?)?;
        let (aggregate, group) =
            (self.subject.aggregate.open(Intent::Write)?, escape(&self.subject.group));
        let restored = self.restore(&aggregate, dump, &names);
        let finished = aggregate.finish(false);
        let kept = restored.with_context(|| format!("the group {group} was not restored"))?;
        finished?;
        names.iter().try_for_each(|name| warn_if_over_limit(&*aggregate, name))?;
        if self.json {
            let members = names.iter().map(|name| describe(&*aggregate, name));
            return output::json(
                &json!({"members": members.collect::<Result<Vec<_>>>()?, "kept_as": kept}),
            );
        }
        kept.map_or(Ok(()), |tag| {
            output::line(format_args!("What {group} had is kept as its clone {tag}"))
        })
    }

    fn restore(
        &self,
        aggregate: &Rc<dyn Backend>,
        mut dump: DumpReader<File>,
        names: &[Vec<u8>],
    ) -> Result<Option<String>> {
        self.check_members(&**aggregate, names)?;
        let mut built = Vec::new();
        for name in names {
            let header = dump.header()?;
            built.push(
                Restoring::read(aggregate, name, None, &mut dump, header).context(escape(name))?,
            );
        }
        dump.end()?;
        self.check_members(&**aggregate, names)?;
        put_in_place(aggregate, built, Some(self.subject.group))
    }

    /// The dump names the filesets, and is not trusted. So it replaces only members of the group.
    fn check_members(&self, aggregate: &dyn Backend, names: &[Vec<u8>]) -> Result<()> {
        for fileset in aggregate.filesets()? {
            let name = escape(&fileset.name);
            match (names.contains(&fileset.name), self.subject.has(&fileset)) {
                (true, false) => bail!("{name} exists outside the group; add it, or rename it"),
                (false, true) => bail!("the dump lacks {name}; remove that from the group first"),
                _ => {}
            }
        }
        Ok(())
    }
}
