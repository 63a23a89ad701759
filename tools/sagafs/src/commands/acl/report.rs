//! `sagafs acl get` and `check`.

use super::Which;
use crate::acl::names::show_cell;
use crate::acl::object::{kind_name, Object};
use crate::acl::who::Who;
use crate::acl::{entry, listing};
use crate::disk::mounts;
use crate::text::name::put_json;
use crate::text::output;
use anyhow::{anyhow, Result};
use sagafs_core::acl::{Acl, Cell, Entry, Identity, Principal, Reason, Site, Tag};
use sagafs_core::format::AclKind;
use serde_json::{json, Value};
use std::path::PathBuf;

/// Show an ACL, one entry a line
///
/// An entry that grants less than it says is followed by its effective rights. An object that has no
/// ACL shows the one that its mode stands for.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs acl get report.txt
  sagafs acl get --ic --json project")]
pub struct Get {
    #[command(flatten)]
    which: Which,
    /// A file or directory in a mounted fileset
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn describe(acl: &Acl, it: &Entry<'_>, directory: bool) -> Value {
    let (cell, id) = entry::subject(it.tag);
    json!({
        "entry": entry::show(it),
        "type": entry::type_of(it),
        "cell": cell.map(|cell| show_cell(cell).to_string()),
        "id": id,
        "rights": it.rights.to_string(),
        "effective": listing::effective(acl, it, directory).to_string(),
    })
}

impl Get {
    pub fn run(self) -> Result<()> {
        let (object, kind) = (Object::at(&self.path)?, self.which.kind());
        object.require(kind)?;
        let stored = object.stored(kind)?;
        let is_stored = stored.is_some();
        let (acl, directory) = match kind {
            AclKind::Object => {
                (Some(stored.map_or_else(|| object.acl(), Ok)?), object.is_directory())
            }
            _ => (stored, kind == AclKind::InitialContainer),
        };
        if self.json {
            let entries = acl
                .iter()
                .flat_map(|acl| acl.entries().map(move |it| describe(acl, &it, directory)));
            let mut report = json!({
                "stored": is_stored,
                "local_cell": show_cell(object.local_cell).to_string(),
                "default_cell": acl.as_ref().map(|acl| show_cell(acl.default_cell()).to_string()),
                "entries": entries.collect::<Vec<_>>(),
            });
            put_json(&mut report, "path", self.path.as_os_str().as_encoded_bytes());
            return output::json(&report);
        }
        let Some(acl) = acl else {
            output::warn(format_args!("{} has no {}", object.name, kind_name(kind)));
            return Ok(());
        };
        output::line(listing::show(&acl, object.local_cell, directory))
    }
}

/// Show someone's rights to an object, and the entries that decided them
///
/// Only the object's ACL and mode count here: not capabilities, the directories above it, the sticky
/// bit, or a read-only mount.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs acl check report.txt --user alice
  sagafs acl check report.txt --user printer --for alice
  sagafs acl check inbox --cell 6f1c2a90-5b7e-4d11-9c3a-0e8d4b2f7a65 --user 7 --group 20")]
pub struct Check {
    /// A file or directory in a mounted fileset
    path: PathBuf,
    #[command(flatten)]
    who: Who,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn show_reason(reason: &Reason<'_>) -> String {
    match reason {
        Reason::Entry(it) if it.tag == Tag::MaskObj => format!("limited by {}", entry::show(it)),
        Reason::Entry(it) => format!("decided by {}", entry::show(it)),
        Reason::NoEntry => "no entry matches".into(),
        Reason::Administrator => "has control as a member of the administrators' group".into(),
    }
}

fn describe_party(name: &str, reasons: &[Reason<'_>]) -> Value {
    let entries = reasons.iter().filter_map(|reason| match reason {
        Reason::Entry(it) => Some(it),
        _ => None,
    });
    let (masks, matched): (Vec<&Entry<'_>>, Vec<_>) = entries.partition(|it| it.is(Tag::MaskObj));
    json!({
        "principal": name,
        "entries": matched.into_iter().map(entry::show).collect::<Vec<_>>(),
        "mask": masks.first().map(|mask| mask.rights.to_string()),
        "administrator": reasons.contains(&Reason::Administrator),
    })
}

impl Check {
    pub fn run(self) -> Result<()> {
        let mut chain = self.who.chain()?;
        let object = Object::at(&self.path)?;
        let administrators = mounts::administrators(object.stat.st_dev);
        let (site, acl) = (Site { cell: object.local_cell, administrators }, object.acl()?);
        let access = object.access(&site, Some(&acl));

        // A local user may be in more groups than an identity holds, and only these can matter.
        let named = acl.entries().filter_map(|it| entry::subject(it.tag).1);
        let named: Vec<_> = named.chain(administrators).chain([access.group.id]).collect();
        for member in chain.initiator.iter_mut().chain(&mut chain.delegates) {
            member.groups.retain(|gid| named.contains(gid));
        }
        let (encoded, names) = (chain.encode()?, chain.names());
        let identity = Identity::decode(&encoded).map_err(|rule| anyhow!("{rule}"))?;
        let mut reasons = vec![Vec::new(); names.len()];
        let rights = access.explain(&identity, |party, reason| {
            if !reasons[party].contains(&reason) {
                reasons[party].push(reason);
            }
        });

        let parties = names.iter().zip(&reasons);
        if self.json {
            let parties: Vec<_> = parties.map(|(name, its)| describe_party(name, its)).collect();
            let mut report = json!({ "rights": rights.to_string(), "parties": parties });
            put_json(&mut report, "path", self.path.as_os_str().as_encoded_bytes());
            return output::json(&report);
        }
        output::line(rights)?;
        for (number, (name, reasons)) in parties.enumerate() {
            let role = if number == 0 { "user" } else { "delegate" };
            let reasons: Vec<_> = reasons.iter().map(show_reason).collect();
            output::line(format_args!("{role} {name}: {}", reasons.join(", ")))?;
        }
        let root = Principal { cell: Cell::LOCAL, id: 0 };
        if chain.delegates.is_empty() && chain.initiator.is_some_and(|it| it.principal == root) {
            output::line("root's capabilities, where it has them, override this")?;
        }
        Ok(())
    }
}
