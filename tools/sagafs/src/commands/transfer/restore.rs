//! `sagafs restore`.

use super::settings::{self, RootIdentity};
use crate::backend::{Backend, Fileset, Handle, Intent, Purpose, GUARD_ADVICE};
use crate::commands::filesets::{describe, warn_if_over_limit, Name, Subject};
use crate::commands::group::check_alone;
use crate::commands::history::is_automatic;
use crate::holders::Holders;
use crate::text::name::{escape, show};
use crate::text::output;
use crate::transfer::{
    building::Building, changes, derived, has_content, own_clone, refresh, unused_ending,
};
use anyhow::{bail, ensure, Context, Result};
use sagafs_core::format::{Encoded, Role, Settings, GROUP_NAME_MAX};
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
    #[command(flatten)]
    input: Input,
    /// Apply the increment to this read-only fileset, though it is not a clone of NAME
    #[arg(long, value_name = "CLONE", value_parser = Name::parse)]
    base: Option<Name>,
    /// Restore over a member of a group without the others
    #[arg(long)]
    force: bool,
    /// Print the result as JSON, as `sagafs info` would
    #[arg(long)]
    json: bool,
}

/// Where a dump comes from.
#[derive(clap::Args)]
pub struct Input {
    /// The dump [default: standard input]
    #[arg(short, long, value_name = "FILE")]
    input: Option<PathBuf>,
}

impl Input {
    pub fn open(&self) -> Result<File> {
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
        Ok(input)
    }
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let (mut dump, header) = DumpReader::new(self.input.open()?)?;
        let (aggregate, name) = (self.subject.aggregate.open(Intent::Write)?, &*self.subject.name);
        if let Some(old) = aggregate.fileset(name)?.filter(|_| !self.force) {
            check_alone(&old, "use `sagafs group restore`, or add --force")?;
        }
        let restored = Restoring::read(&aggregate, name, self.base.as_deref(), &mut dump, header)
            .and_then(|built| dump.end().and_then(|()| put_in_place(&aggregate, vec![built], None)))
            .map(|ending| ending.map(|ending| derived(name, &ending)));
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

/// A fileset that was built from a dump, and has yet to get its name.
pub struct Restoring {
    name: Vec<u8>,
    header: Header,
    base: Option<Fileset>,
    root: Option<RootIdentity>,
    building: Building,
}

impl Restoring {
    /// Builds it from the steps that follow `header`.
    pub fn read(
        aggregate: &Rc<dyn Backend>,
        name: &[u8],
        chosen_base: Option<&[u8]>,
        dump: &mut DumpReader<File>,
        header: Header,
    ) -> Result<Self> {
        let old = replaceable(&**aggregate, name, &header)?;
        let base = find_base(&**aggregate, old.as_ref(), chosen_base, &header)?;
        let building = Building::begin(aggregate, name, base.as_ref())?;
        let progress =
            output::stream_progress("Restoring", base.is_none().then_some(header.visible));
        let mut root = None;
        dump.steps(|batch| {
            root = root.or_else(|| RootIdentity::in_batch(batch));
            building.import(batch).map(|()| progress.inc(batch.len() as u64))
        })?;
        if header.cut {
            output::warn(format_args!(
                "the dump is of the damaged clone {}, and lacks what fsck has cut out of that",
                escape(&header.content.name)
            ));
        }
        Ok(Self { name: name.into(), header, base, root, building })
    }
}

/// The fileset called `name`, if there is one. It fails unless the dump may replace that.
fn replaceable(aggregate: &dyn Backend, name: &[u8], header: &Header) -> Result<Option<Fileset>> {
    let found = aggregate.fileset(name)?;
    match &found {
        Some(found) if found.role != Role::ReadWrite => {
            bail!("it is a read-only clone; choose another name")
        }
        Some(found) if found.settings.guarded => bail!("it is guarded{GUARD_ADVICE}"),
        Some(found) if found.mounted => {
            bail!("it is mounted; unmount it first{}", Holders::of_filesets(&[found]))
        }
        _ => {}
    }
    if header.content.lasts() {
        let owner = found.as_ref().map_or(0, |it| it.public_id);
        own_clone(aggregate, &derived(name, "restored"), Role::Clone, owner)?;
    }
    Ok(found)
}

/// What a restore does to one name.
struct Plan {
    name: Vec<u8>,
    built: Vec<u8>,
    old: Option<Fileset>,
    settings: Settings,
    /// When the clone that was dumped was made.
    created: Option<i64>,
    kept: Option<Vec<u8>>,
    /// The name of the next increment's base, its owner, and its UUID.
    next_base: Option<(Vec<u8>, u64, [u8; 16])>,
}

impl Plan {
    fn operations(&self) -> Vec<Operation<'_>> {
        let Self { name, built, settings, .. } = self;
        let stamp =
            |name| Some(Operation::Stamp { name, created: self.created?, sequence: 0, cut: false });
        let mut operations = Vec::new();
        if let Some(old) = &self.old {
            operations.push(Operation::Expect { name, id: old.id, version: Some(old.version) });
            operations.extend(self.kept.iter().map(|kept| Operation::Clone {
                source: name,
                name: kept,
                role: Role::Clone,
                replace: false,
            }));
            operations
                .extend([Operation::Swap { a: name, b: built }, Operation::Delete { name: built }]);
        } else {
            operations.push(Operation::Rename { from: built, to: name });
            operations.extend(stamp(name));
        }
        if self.old.as_ref().is_none_or(|old| old.settings != *settings) {
            operations.push(Operation::Set { name, settings });
        }
        if let Some((next_base, owner, uuid)) = &self.next_base {
            operations.extend(refresh(name, next_base, Role::Clone, *owner, Some(*uuid)));
            operations.extend(stamp(next_base));
        }
        operations
    }
}

/// Whether a policy that came with `all` would thin any clone. A group follows the policy of each
/// member, so that includes the clones of members that are not restored.
fn governs_history(
    filesets: &[Fileset],
    all: &[Restoring],
    joined: Option<Encoded<GROUP_NAME_MAX>>,
) -> bool {
    let is_restored = |it: &&Fileset| all.iter().any(|restoring| restoring.name == it.name);
    let groups = filesets.iter().filter(is_restored).map(|it| it.settings.group).chain(joined);
    let groups = Vec::from_iter(groups.filter(|group| !group.is_empty()));
    let is_governed = |it: &&Fileset| {
        is_restored(it) || (it.role == Role::ReadWrite && groups.contains(&it.settings.group))
    };
    let owners = Vec::from_iter(filesets.iter().filter(is_governed).map(|it| it.public_id));
    filesets.iter().any(|it| is_automatic(it) && owners.contains(&it.clone_of))
}

/// Gives all their names, in one step. Those that are new join `group`. Returns the ending under
/// which the old contents are kept, if they are.
pub fn put_in_place(
    aggregate: &Rc<dyn Backend>,
    all: Vec<Restoring>,
    group: Option<Encoded<GROUP_NAME_MAX>>,
) -> Result<Option<String>> {
    let (mut plans, mut buildings, mut keeps) = (Vec::new(), Vec::new(), false);
    let has_history = governs_history(&aggregate.filesets()?, &all, group);
    for Restoring { name, header, base, root, building } in all {
        let old = replaceable(&**aggregate, &name, &header)?;
        if let Some(old) = &old {
            keeps |= is_worth_keeping(aggregate, old, base.as_ref())?;
        }
        let owner = old.as_ref().map_or(building.public_id, |old| old.public_id);
        let next_base = header
            .content
            .lasts()
            .then(|| (derived(&name, "restored"), owner, header.content.uuid));
        let settings = match &old {
            Some(old) if settings::is_update(aggregate, old, &header, root)? => {
                settings::updated(old.settings, &header.settings, has_history)
            }
            Some(old) => old.settings,
            None => settings::new(&header.settings, group.unwrap_or_default(), has_history),
        };
        plans.push(Plan {
            name,
            built: building.name.clone(),
            old,
            settings,
            created: header.created,
            kept: None,
            next_base,
        });
        buildings.push(building);
    }
    let names: Vec<_> = plans.iter().map(|plan| &plan.name[..]).collect();
    let ending =
        keeps.then(|| unused_ending(&**aggregate, &names, "before-restore")).transpose()?;
    for plan in &mut plans {
        plan.kept = ending.as_ref().map(|ending| derived(&plan.name, ending));
    }
    let operations: Vec<_> = plans.iter().flat_map(Plan::operations).collect();
    Building::finish_all(buildings, &operations).map(|()| ending)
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
        _ => match filesets.iter().filter(is_own).find(|it| !it.is_sound()) {
            Some(damaged) => format!(
                "which no sound clone has here; {} is damaged, so restore a full dump",
                escape(&damaged.name)
            ),
            None => "which is missing here; restore the dump of that first".into(),
        },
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
