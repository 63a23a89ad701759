//! The commands on whole filesets.

mod clones;
mod life;
mod report;
mod settings;

pub use clones::{warn_if_cut, MakeClone, Rollback, Swap};
pub use life::{Create, Delete, Rename};
pub use report::{describe, show_id, show_result, Info, List};
pub use settings::{warn_if_over_limit, Set};

use crate::backend::{Backend, Fileset, Intent, Target};
use crate::text::name::escape;
use anyhow::{Context, Result};
use sagafs_core::format::check_fileset_name;
use std::ops::Deref;
use std::rc::Rc;

/// A valid name for a fileset.
#[derive(Clone, PartialEq, Eq)]
pub struct Name(String);

impl Name {
    pub fn parse(text: &str) -> Result<Self, String> {
        match check_fileset_name(text.as_bytes()) {
            Ok(()) => Ok(Self(text.into())),
            Err(sagafs_core::Error::NameTooLong) => {
                Err("a fileset's name has at most 111 bytes".into())
            }
            Err(cause) => Err(cause.to_string()),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `NAME.suffix`, shortened if need be.
    pub fn derived(&self, suffix: &str) -> Self {
        Self(String::from_utf8_lossy(&crate::transfer::derived(self, suffix)).into())
    }

    /// `NAME.suffix`.
    pub fn with(&self, suffix: &str) -> Result<Self> {
        let name = format!("{}.{suffix}", self.0);
        Self::parse(&name)
            .map_err(anyhow::Error::msg)
            .with_context(|| format!("cannot use the name {name}"))
    }
}

impl Deref for Name {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// The arguments that name a fileset.
#[derive(clap::Args)]
pub struct Subject {
    #[command(flatten)]
    pub aggregate: Target,
    /// The fileset
    #[arg(value_parser = Name::parse)]
    pub name: Name,
}

impl Subject {
    /// Opens the aggregate, in which the fileset must exist.
    pub fn open(&self, intent: Intent) -> Result<(Rc<dyn Backend>, Fileset)> {
        let aggregate = self.aggregate.open(intent)?;
        let fileset = self.existing(&*aggregate, &self.name)?;
        Ok((aggregate, fileset))
    }

    pub fn existing(&self, aggregate: &dyn Backend, name: &Name) -> Result<Fileset> {
        let place = self.aggregate.name();
        let missing =
            || format!("{place} has no fileset {}; see `sagafs list {place}`", escape(name));
        aggregate.fileset(name)?.with_context(missing)
    }
}
