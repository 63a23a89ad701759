//! `sagafs acl set`, `remove` and `copy`.

use super::Which;
use crate::acl::edit::{self, Mask};
use crate::acl::listing::{Item, Listing};
use crate::acl::names::show_cell;
use crate::acl::object::{kind_name, Object};
use crate::acl::{habits, walk};
use crate::files::Reported;
use crate::text::name::show;
use crate::text::output;
use anyhow::{bail, ensure, Context, Result};
use sagafs_core::acl::{Acl, Rights};
use sagafs_core::format::AclKind;
use serde_json::json;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// Far more than the longest ACL takes, with comments.
const FILE_MAX: u64 = 1 << 20;

/// The objects and the ACL to change.
#[derive(clap::Args)]
struct Scope {
    #[command(flatten)]
    which: Which,
    /// Both initial ACLs, which are a directory's default ACL to POSIX
    #[arg(short, long, conflicts_with_all = ["io", "ic"])]
    default: bool,
    /// Also all that is under PATH, but for symbolic links and mount points
    #[arg(short = 'R', long)]
    recursive: bool,
    /// With -R, change only these
    #[arg(long, requires = "recursive", value_name = "TYPE")]
    only: Option<Only>,
    /// Leave the mask as it is, or make a new one from group_obj
    #[arg(short = 'n', long, alias = "no-mask")]
    keep_mask: bool,
    /// Print JSON, with the counts of ACLs written and of failures
    #[arg(long)]
    json: bool,
    /// A file or directory in a mounted fileset
    path: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Only {
    Files,
    Directories,
}

/// What is to become of one ACL.
enum Plan {
    Leave,
    Store(Acl),
    Remove,
}

impl Plan {
    /// `object_acl` is the one that `object` has now.
    fn verify(self, object: &Object, kind: AclKind, object_acl: &Acl) -> Result<Self> {
        match &self {
            Self::Store(new)
                if kind == AclKind::Object && object.changes_owner(object_acl, Some(new)) =>
            {
                let cell = show_cell(object_acl.default_cell());
                bail!("its owner or group is of the cell {cell}, which must stay the default cell")
            }
            _ => Ok(self),
        }
    }

    /// Returns how many ACLs it wrote or removed.
    fn apply(&self, object: &Object, kind: AclKind) -> Result<u64> {
        match self {
            Self::Leave => Ok(0),
            Self::Store(acl) => object.store(kind, Some(acl)).map(|()| 1),
            Self::Remove => object.store(kind, None).map(|()| 1),
        }
    }
}

const INITIAL: [AclKind; 2] = [AclKind::InitialObject, AclKind::InitialContainer];

/// One ACL of one object, as it is before the change.
struct Site<'a> {
    object: &'a Object,
    kind: AclKind,
    /// The object ACL. For an initial ACL, it is as the same command leaves it.
    object_acl: &'a Acl,
    old: Option<&'a Acl>,
}

fn refused(object: &Object, kind: AclKind) -> String {
    format!("cannot change the {} of {}", kind_name(kind), object.name)
}

impl Scope {
    fn mask(&self) -> Mask {
        if self.keep_mask {
            Mask::Keep
        } else {
            Mask::Recompute
        }
    }

    /// The ACLs that the options choose.
    fn chosen(&self) -> Vec<AclKind> {
        if self.default {
            INITIAL.into()
        } else {
            vec![self.which.kind()]
        }
    }

    fn concerns(&self, item: &Item, kind: AclKind) -> bool {
        if item.is_default {
            INITIAL.contains(&kind)
        } else {
            self.chosen().contains(&kind)
        }
    }

    /// The ACLs that `listing` has entries for.
    fn kinds(&self, listing: &Listing) -> Result<Vec<AclKind>> {
        let default = listing.items.iter().find(|item| item.is_default);
        if let Some(item) = default.filter(|_| self.which.kind() != AclKind::Object) {
            bail!(
                "{}: it is for both initial ACLs; leave out its prefix, or --io and --ic",
                item.label
            );
        }
        let is_wanted =
            |&kind: &AclKind| listing.items.iter().any(|item| self.concerns(item, kind));
        Ok(AclKind::ALL.into_iter().filter(is_wanted).collect())
    }

    /// What `listing` says for `site`.
    fn select(&self, listing: &Listing, site: &Site<'_>) -> Listing {
        let guarded = (site.kind, site.object.is_directory());
        listing.select(guarded, site.object_acl, |item| self.concerns(item, site.kind))
    }

    fn each(
        &self,
        kinds: &[AclKind],
        doing: &'static str,
        visit: &mut dyn FnMut(Result<Object>) -> Result<()>,
    ) -> Result<()> {
        let top = Object::at(&self.path)?;
        kinds.iter().try_for_each(|&kind| top.require(kind))?;
        let is_wanted = |object: &Object| {
            let is = if object.is_directory() { Only::Directories } else { Only::Files };
            kinds.iter().any(|&kind| object.can_have(kind))
                && self.only.is_none_or(|only| only == is)
        };
        let progress = self.recursive.then(|| output::count_progress(doing));
        let count = |found: Result<Object>| {
            progress.iter().for_each(|progress| progress.inc(1));
            found
        };
        let mut visit = |found: Result<Object>| match count(found) {
            Ok(object) if !is_wanted(&object) => Ok(()),
            found => visit(found),
        };
        if self.recursive && top.is_directory() {
            walk::below(&self.path, &top, &mut visit)?;
        }
        visit(Ok(top))
    }

    /// Asks `plan` about the ACLs of `kinds`, which are in order, of each object. Nothing changes if
    /// it refuses any. An object that cannot be read or changed is reported, and the rest go on.
    fn change(
        &self,
        kinds: &[AclKind],
        mut plan: impl FnMut(&Site<'_>) -> Result<Plan>,
    ) -> Result<()> {
        let read = |found: Result<Object>| {
            let object = found?;
            let initial = |kind| match kinds.contains(&kind) && object.can_have(kind) {
                true => object.stored(kind),
                false => Ok(None),
            };
            Ok((object.acl()?, [initial(INITIAL[0])?, initial(INITIAL[1])?], object))
        };
        let mut plan = |(acl, [files, directories], object): &(Acl, [Option<Acl>; 2], Object)| {
            let mut plans = Vec::new();
            for &kind in kinds.iter().filter(|&&kind| object.can_have(kind)) {
                let object_acl = match plans.first() {
                    Some((AclKind::Object, Plan::Store(new))) => new,
                    _ => acl,
                };
                let old = [Some(acl), files.as_ref(), directories.as_ref()][kind as usize];
                let next = plan(&Site { object, kind, object_acl, old })
                    .and_then(|plan| plan.verify(object, kind, acl));
                plans.push((kind, next.with_context(|| refused(object, kind))?));
            }
            anyhow::Ok(plans)
        };
        if self.recursive {
            self.each(kinds, "files checked", &mut |found| {
                read(found).map_or(Ok(()), |old| plan(&old).map(drop))
            })?;
        }
        let (mut written, mut failures) = (0, 0);
        self.each(kinds, "files done", &mut |found| {
            // The object ACL goes last, since it may take control away from the caller.
            let applied = read(found).and_then(|old| {
                plan(&old)?
                    .iter()
                    .rev()
                    .map(|(kind, plan)| plan.apply(&old.2, *kind))
                    .sum::<Result<u64>>()
            });
            match applied {
                Ok(count) => written += count,
                Err(error) => {
                    output::warn(format_args!("{error:#}"));
                    failures += 1;
                }
            }
            Ok(())
        })?;
        conclude(self.json, written, failures)
    }
}

fn conclude(json: bool, written: u64, failures: u64) -> Result<()> {
    if json {
        output::json(&json!({"written": written, "failures": failures}))?;
    }
    ensure!(failures == 0, Reported);
    Ok(())
}

/// Add or change entries, or replace an ACL with the one in a file
///
/// The mask becomes the union of the entries that it limits, unless one is given. A new initial ACL
/// starts from the directory's user_obj, group_obj and other_obj. If an entry is bad, nothing changes.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs acl set report.txt user:alice:rw group:staff:r
  sagafs acl set -R --only directories project user:1001:rwxcid
  sagafs acl set -R project group:staff:rwX,default:group:staff:rwX
  sagafs acl set --io project group:staff:rw
  sagafs acl get a | sagafs acl set b --file -")]
pub struct Set {
    #[command(flatten)]
    scope: Scope,
    /// Such as user:alice:rw; `sagafs acl --help` lists the types
    #[arg(value_name = "ENTRY", required_unless_present = "file", conflicts_with = "file")]
    entries: Vec<String>,
    /// Replace the ACL with the one in FILE, as `acl get` prints it; - is standard input
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// Add the entries of FILE, and keep the others
    #[arg(long, requires = "file", conflicts_with = "entries")]
    merge: bool,
}

fn read_listing(path: &Path) -> Result<Listing> {
    let is_input = path == Path::new("-");
    let read = || {
        let source: Box<dyn Read> =
            if is_input { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        if source.take(FILE_MAX + 1).read_to_end(&mut bytes)? as u64 > FILE_MAX {
            bail!("it is too long to be an ACL");
        }
        Listing::of_file(&bytes)
    };
    read().with_context(|| if is_input { "standard input".into() } else { show(path) })
}

impl Set {
    pub fn run(self) -> Result<()> {
        let replaces = self.file.is_some() && !self.merge;
        if replaces && self.scope.keep_mask {
            bail!("--file replaces the mask too; add --merge, or leave out --keep-mask");
        }
        habits::check_order(&self.scope.path, "set PATH ENTRY...")?;
        let listing = match &self.file {
            Some(path) => read_listing(path)?,
            None => Listing::of_entries(&self.entries)?,
        };
        self.scope.change(&self.scope.kinds(&listing)?, |site| {
            let (listing, cell) = (self.scope.select(&listing, site), site.object.local_cell);
            let inherited = match site.kind {
                AclKind::InitialContainer => Rights::ALL - Rights::CONTROL,
                _ => Rights::READ | Rights::WRITE | Rights::EXECUTE,
            };
            let merge = |old: &Acl| edit::merge(old, &listing, cell, self.scope.mask());
            Ok(Plan::Store(match site.old {
                _ if replaces => edit::whole(&listing, cell)?,
                Some(old) => merge(old)?,
                None => merge(&edit::base(site.object_acl, inherited)?)?,
            }))
        })
    }
}

/// Remove entries, or a whole ACL
///
/// The mask becomes the union of the entries that it still limits. Without its ACL, an object has
/// only its mode, in which the group gets what group_obj had under the mask.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs acl remove report.txt user:alice any_other
  sagafs acl remove -R project group:interns
  sagafs acl remove --io project")]
pub struct Remove {
    #[command(flatten)]
    scope: Scope,
    /// An entry without its rights, such as user:alice [default: the whole ACL]
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
}

impl Remove {
    pub fn run(self) -> Result<()> {
        habits::check_order(&self.scope.path, "remove PATH KEY...")?;
        if self.keys.is_empty() {
            return self.scope.change(
                &self.scope.chosen(),
                |&Site { object, kind, object_acl, .. }| {
                    // The ACL is all that records a foreign owner's cell.
                    Ok(match kind == AclKind::Object && object.changes_owner(object_acl, None) {
                        true => Plan::Store(edit::base(object_acl, Rights::ALL - Rights::CONTROL)?),
                        false => Plan::Remove,
                    })
                },
            );
        }
        let (keys, mut has_matched) = (Listing::of_keys(&self.keys)?, false);
        self.scope.change(&self.scope.kinds(&keys)?, |site| {
            let Some(old) = site.old else { return Ok(Plan::Leave) };
            let keys = self.scope.select(&keys, site);
            let new = edit::without(old, &keys, site.object.local_cell, self.scope.mask())?;
            has_matched |= new.is_some();
            Ok(new.map_or(Plan::Leave, Plan::Store))
        })?;
        if !has_matched {
            output::warn("there was no such entry, so nothing has changed");
        }
        Ok(())
    }
}

/// Give an object the ACL of another
///
/// Between directories the two initial ACLs are copied too, or removed if SOURCE has none.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs acl copy report.txt draft.txt")]
pub struct CopyAcls {
    /// Whose ACL to copy
    source: PathBuf,
    /// Whose ACL to replace
    path: PathBuf,
    /// Print JSON, with the count of ACLs written
    #[arg(long)]
    json: bool,
}

impl CopyAcls {
    pub fn run(self) -> Result<()> {
        let (source, target) = (Object::at(&self.source)?, Object::at(&self.path)?);
        let mut plans = Vec::new();
        for kind in INITIAL {
            if source.can_have(kind) && target.can_have(kind) {
                plans.push((kind, source.stored(kind)?.map_or(Plan::Remove, Plan::Store)));
            }
        }
        // It goes last, since it may take control away from the caller.
        let kind = AclKind::Object;
        let last = Plan::Store(source.acl()?).verify(&target, kind, &target.acl()?);
        plans.push((kind, last.with_context(|| refused(&target, kind))?));
        let written = plans.iter().map(|(kind, plan)| plan.apply(&target, *kind));
        conclude(self.json, written.sum::<Result<_>>()?, 0)
    }
}
