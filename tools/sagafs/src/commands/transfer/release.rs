//! `sagafs release`.

use super::place::{Place, Ssh};
use crate::backend::{Backend, Handle, Intent, Purpose};
use crate::commands::filesets::{warn_if_cut, Subject};
use crate::files::Reported;
use crate::text::{name::escape, output};
use crate::transfer::receiver::{Destination, Particulars, Reply, Request};
use crate::transfer::{derived, find_content, original_of, own_clone, refresh};
use anyhow::{bail, Result};
use sagafs_core::format::{Role, Settings};
use sagafs_core::Operation;
use serde_json::json;
use std::rc::Rc;

/// Publish a fileset as the read-only replica NAME.readonly, on one aggregate or many
///
/// All get the content of one instant, each in one step, and only the changes since its last
/// release are sent. For that, a clone NAME.released-ID is kept here for each other aggregate. If
/// one fails, the others are still done.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs release /mnt site /mnt
  sagafs release /mnt site web1:/srv web2:/srv")]
pub struct Release {
    #[command(flatten)]
    subject: Subject,
    /// Where the replicas are
    #[arg(value_name = "[HOST:]AGGR2", required = true, value_parser = Place::parser())]
    to: Vec<Place>,
    #[command(flatten)]
    ssh: Ssh,
    /// Replace a sound replica also with files that fsck has cut
    #[arg(long)]
    allow_damaged: bool,
    /// Print JSON, with the outcome for each aggregate
    #[arg(long)]
    json: bool,
}

impl Release {
    pub fn run(self) -> Result<()> {
        let (source, fileset) = self.subject.open(Intent::Write)?;
        let (name, id) = (&*self.subject.name, fileset.public_id);
        self.subject.name.with("readonly")?;
        let settings = original_of(&*source, &fileset)?.settings;
        warn_if_cut(&fileset);
        let instant = derived(name, "releasing");
        own_clone(&*source, &instant, Role::Clone, id)?;
        source.administer(&refresh(name, &instant, Role::Clone, id, None))?;
        let content = Handle::open(&source, &instant, Purpose::Read)?;
        let mut outcomes = Vec::new();
        for place in &self.to {
            let released =
                place.open(&self.ssh, (&self.subject.aggregate, &source)).and_then(|mut target| {
                    let released = release(
                        &source,
                        (name, id),
                        (&content, &settings),
                        self.allow_damaged,
                        &mut *target,
                    );
                    released.and(target.close())
                });
            let (to, error) = (place.name(), released.err().map(|error| format!("{error:#}")));
            if let Some(error) = &error {
                output::warn(format_args!("cannot release {} to {to}: {error}", escape(name)));
            }
            outcomes.push(json!({"to": to, "released": error.is_none(), "error": error}));
        }
        source.administer(&[content.content.expected(), Operation::Delete { name: &instant }])?;
        drop(content);
        source.finish(false)?;
        let failed = outcomes.iter().any(|outcome| outcome["released"] == false);
        if self.json {
            output::json(&outcomes.into())?;
        }
        if failed {
            bail!(Reported);
        }
        Ok(())
    }
}

fn release(
    source: &Rc<dyn Backend>,
    (name, id): (&[u8], u64),
    (content, settings): (&Handle, &Settings),
    allows_damage: bool,
    target: &mut dyn Destination,
) -> Result<()> {
    let Reply::Replica { aggregate, content: had } = target.ask(name, Request::Replica { id })?
    else {
        bail!("the answer is not to the question");
    };
    let publish =
        || Request::Publish { id, particulars: Particulars::of(&content.content, settings) };
    // The source's own aggregate has the content already.
    if target.ask(name, publish())? == Reply::Done {
        return Ok(());
    }
    let tag: String = aggregate[..4].iter().map(|byte| format!("{byte:02x}")).collect();
    let next_base = derived(name, &format!("released-{tag}"));
    own_clone(&**source, &next_base, Role::Clone, id)?;
    let base = had.map(|uuid| find_content(&**source, id, uuid)).transpose()?.flatten();
    let base = base.map(|base| Handle::open(source, &base.name, Purpose::Read)).transpose()?;
    target
        .ask(name, Request::BeginRelease { base: base.as_ref().map(|base| base.content.uuid) })?;
    let sent = super::send("Releasing", content, base.as_ref(), |batch| target.import(batch))?;
    if let Some(damage) = sent.damage(name).filter(|_| had.is_some() && !allows_damage) {
        bail!("{damage}, and the replica may have the only good copies; take those from it, or add --allow-damaged");
    }
    sent.warn_of_damage(name);
    target.ask(name, publish())?;
    let [clone, identify] = refresh(&content.content.name, &next_base, Role::Clone, id, None);
    source.administer(&[content.content.expected(), clone, identify])
}
