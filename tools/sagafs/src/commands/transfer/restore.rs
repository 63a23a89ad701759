//! `sagafs restore`.

use crate::backend::{Backend, Fileset, Handle, Intent, Purpose};
use crate::commands::filesets::{describe, warn_if_over_limit, Name, Subject};
use crate::text::name::{escape, show};
use crate::text::output;
use crate::transfer::{building::Building, changes, derived, has_content, own_clone, refresh};
use anyhow::{bail, ensure, Context, Result};
use sagafs_core::format::Role;
use sagafs_core::Operation;
use sagafs_dump::{DumpReader, Header};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use uuid::Uuid;

/// Make a fileset from a dump, or bring it up to date with an increment
///
/// It happens whole or not at all. If NAME exists it must not be mounted, and what it had is kept
/// as the clone NAME.before-restore-N, unless that is just the increment's base. The clone
/// NAME.restored is kept as the base for the next increment.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs restore /mnt alice -i alice.dump
  ssh host sagafs dump /mnt alice | sagafs restore /backup alice")]
pub struct Restore {
    #[command(flatten)]
    subject: Subject,
    /// The dump [default: standard input]
    #[arg(short, long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Apply the increment to this read-only fileset, though it is not a clone of NAME
    #[arg(long, value_name = "CLONE", value_parser = Name::parse)]
    base: Option<Name>,
    /// Print the result as JSON, as `sagafs info` would
    #[arg(long)]
    json: bool,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let input = match self.input.as_ref().filter(|path| *path != Path::new("-")) {
            Some(path) => {
                File::open(path).with_context(|| format!("cannot open {}", show(path)))?
            }
            None if io::stdin().is_terminal() => {
                bail!("there is no dump to read; add -i FILE, or a pipe")
            }
            None => File::from(io::stdin().as_fd().try_clone_to_owned()?),
        };
        super::widen(&input);
        let (dump, header) = DumpReader::new(input)?;
        let (aggregate, name) = (self.subject.aggregate.open(Intent::Write)?, &*self.subject.name);
        let restored = restore(&aggregate, name, self.base.as_deref(), dump, &header);
        let finished = aggregate.finish(false);
        let kept = restored.with_context(|| format!("{} was not restored", escape(name)))?;
        finished?;
        warn_if_over_limit(&*aggregate, name)?;
        if self.json {
            let mut result = describe(&*aggregate, name)?;
            result["kept_as"] = kept.as_deref().map(escape).into();
            return output::json(&result);
        }
        kept.map_or(Ok(()), |kept| {
            output::line(format_args!("What {} had is kept as {}", escape(name), escape(&kept)))
        })
    }
}

/// Returns the name under which the old content is kept, if it is.
fn restore(
    aggregate: &Rc<dyn Backend>,
    name: &[u8],
    chosen_base: Option<&[u8]>,
    dump: DumpReader<File>,
    header: &Header,
) -> Result<Option<Vec<u8>>> {
    let next_base = derived(name, "restored");
    let replaceable = || {
        let found = aggregate.fileset(name)?;
        match &found {
            Some(found) if found.role != Role::ReadWrite => {
                bail!("it is a read-only clone; choose another name")
            }
            Some(found) if found.mounted => bail!("it is mounted; unmount it first"),
            _ => {}
        }
        if header.content.lasts() {
            own_clone(
                &**aggregate,
                &next_base,
                Role::Clone,
                found.as_ref().map_or(0, |it| it.public_id),
            )?;
        }
        Ok(found)
    };
    let base = find_base(&**aggregate, replaceable()?.as_ref(), chosen_base, header)?;
    let building = Building::begin(aggregate, name, base.as_ref())?;
    let progress = output::stream_progress("Restoring", base.is_none().then_some(header.visible));
    dump.read(|batch| building.import(batch).map(|()| progress.inc(batch.len() as u64)))?;

    let (old, built) = (replaceable()?, &building.name.clone());
    let kept = match &old {
        Some(old) if is_worth_keeping(aggregate, old, base.as_ref())? => {
            Some(unused_name(&**aggregate, name)?)
        }
        _ => None,
    };
    let owner = old.as_ref().map_or(building.public_id, |old| old.public_id);
    let mut operations = match &old {
        None => vec![
            Operation::Rename { from: built, to: name },
            Operation::Set { name, settings: &header.settings },
        ],
        Some(old) => vec![Operation::Expect { name, id: old.id, version: Some(old.version) }],
    };
    operations.extend(kept.iter().map(|kept| Operation::Clone {
        source: name,
        name: kept,
        role: Role::Clone,
        replace: false,
    }));
    if old.is_some() {
        operations
            .extend([Operation::Swap { a: name, b: built }, Operation::Delete { name: built }]);
    }
    if header.content.lasts() {
        operations.extend(refresh(name, &next_base, Role::Clone, owner, Some(header.content.uuid)));
    }
    building.finish(&operations)?;
    Ok(kept)
}

/// The dump names its base, and is not trusted. So the base is a clone of `target`, unless it was
/// `chosen`: else a dump could copy any fileset's files into its own.
fn find_base(
    aggregate: &dyn Backend,
    target: Option<&Fileset>,
    chosen: Option<&[u8]>,
    Header { base, content, .. }: &Header,
) -> Result<Option<Fileset>> {
    if !base.lasts() {
        ensure!(chosen.is_none(), "the dump is a full one, so it takes no --base");
        return Ok(None);
    }
    let filesets = aggregate.filesets()?;
    let is_own = |it: &&Fileset| target.is_some_and(|target| it.clone_of == target.public_id);
    let with = |uuid| filesets.iter().filter(move |it| has_content(it, uuid));
    let is_allowed = |it: &&Fileset| chosen.map_or(is_own(it), |chosen| *it.name == *chosen);
    if let Some(id) = with(base.uuid).find(is_allowed).map(|found| found.id) {
        return Ok(filesets.into_iter().find(|it| it.id == id));
    }
    let trouble = match (chosen, with(content.uuid).find(is_own), with(base.uuid).next()) {
        (Some(chosen), ..) => format!("which {} is not", escape(chosen)),
        (_, Some(result), _) => {
            format!("which is missing here; {} has its result already", escape(&result.name))
        }
        (.., Some(other)) => format!(
            "which only another fileset has; to let the dump copy its files, add --base {}",
            escape(&other.name)
        ),
        _ => "which is missing here; restore the dump of that first".into(),
    };
    let (name, uuid) = (escape(&base.name), Uuid::from_bytes(base.uuid));
    bail!("the dump is an increment since {name} ({uuid}), {trouble}")
}

fn is_worth_keeping(
    aggregate: &Rc<dyn Backend>,
    old: &Fileset,
    base: Option<&Fileset>,
) -> Result<bool> {
    if old.damaged {
        bail!("it is damaged, so what it has cannot be kept; rename or delete it first");
    }
    let Some(base) = base else { return Ok(old.version > 0) };
    let open = |fileset: &Fileset| Handle::open(aggregate, &fileset.name, Purpose::Read);
    changes::any(&open(base)?, &open(old)?)
}

fn unused_name(aggregate: &dyn Backend, name: &[u8]) -> Result<Vec<u8>> {
    let mut number = 0;
    loop {
        number += 1;
        let candidate = derived(name, &format!("before-restore-{number}"));
        if aggregate.fileset(&candidate)?.is_none() {
            return Ok(candidate);
        }
    }
}
