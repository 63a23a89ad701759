//! `sagafs move`.
//!
//! There are three durable steps: the copy arrives, offline and under another name; the source is
//! removed; the copy gets its name. So at no moment can both be changed, and running the command
//! again can tell how far it came.

use super::place::{Place, Ssh};
use super::send;
use crate::backend::{Backend, Fileset, Handle, Intent, Purpose};
use crate::commands::filesets::Subject;
use crate::commands::group::check_alone;
use crate::text::{count, name::escape, output};
use crate::transfer::receiver::{Destination, Particulars, Reply, Request};
use anyhow::{ensure, Context, Result};
use sagafs_core::{format::Role, Operation};
use serde_json::json;
use std::rc::Rc;

/// An increment this small is taken to mean that the last will be quick.
const SMALL_INCREMENT: u64 = 4 << 20;
/// Writers that are faster than the copy must wait in the end.
const INCREMENTS_MAX: usize = 8;

/// Move a fileset to another aggregate, here or on another machine
///
/// It stays in use while it is copied, and its users wait only for the last changes. The source is
/// removed once the copy is durable. If the command is interrupted, run it again.
///
/// A mount of the source, and the files that are open in it, go on reading the last state; changes
/// there fail with EROFS. Clones stay where they are.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs move /mnt alice /dev/vdb
  sagafs move /mnt alice root@archive:/srv")]
pub struct Move {
    #[command(flatten)]
    subject: Subject,
    /// Where it goes
    #[arg(value_name = "[HOST:]AGGR2", value_parser = Place::parser())]
    to: Place,
    #[command(flatten)]
    ssh: Ssh,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Move {
    pub fn run(self) -> Result<()> {
        let source = self.subject.aggregate.open(Intent::Write)?;
        let moved =
            self.to.open(&self.ssh, (&self.subject.aggregate, &source)).and_then(|mut target| {
                let moved = self.move_to(&source, &mut *target);
                let closed = target.close();
                moved.and_then(|moved| closed.map(|()| moved))
            });
        let context =
            || format!("cannot move {} to {}", escape(&self.subject.name), self.to.name());
        let finished = source.finish(false);
        let moved = moved.with_context(context)?;
        finished?;
        let (name, from, to) =
            (self.subject.name.as_str(), self.subject.aggregate.name(), self.to.name());
        match (self.json, moved) {
            (true, _) => {
                output::json(&json!({"name": name, "from": from, "to": to, "moved": moved}))
            }
            (false, true) => Ok(()),
            // Nothing tells a fileset that has moved from one that only has the same name.
            (false, false) => {
                output::line(format_args!("{from} has no {name}, and {to} has one already"))
            }
        }
    }

    /// Returns whether there was anything left to do.
    fn move_to(&self, source: &Rc<dyn Backend>, target: &mut dyn Destination) -> Result<bool> {
        let name = &self.subject.name;
        let Some(fileset) = source.fileset(name)? else {
            let settled = target.ask(name, Request::Settle { offline: false })?;
            match settled {
                Reply::Missing => _ = self.subject.existing(&**source, name)?,
                Reply::Done => output::warn(format_args!(
                    "{0} was gone from {1}, so the copy that an interrupted move left is now {0}; \
                     if that move was given up, the copy is out of date",
                    escape(name),
                    self.subject.aggregate.name()
                )),
                _ => {}
            }
            return Ok(settled == Reply::Done);
        };
        check_alone(&fileset, "take it out with `sagafs group remove` first")?;
        target.ask(name, Request::BeginMove { id: fileset.public_id })?;
        let fileset = self.copy_and_remove(source, fileset.public_id, target)?;
        let settled = target.ask(name, Request::Settle { offline: fileset.settings.offline });
        settled.context("it has arrived, but lacks its name; run this command again")?;
        if fileset.mounted {
            let name = escape(name);
            output::warn(format_args!(
                "the old mount of {name} is now read-only; unmount it to free its space"
            ));
        }
        let is_left = |it: &&Fileset| it.clone_of == fileset.public_id;
        match source.filesets()?.iter().filter(is_left).count() {
            0 => {}
            left => output::warn(format_args!(
                "{} of {} stayed on {from}, using space; see `sagafs list {from}`",
                count(left as u64, "clone"),
                escape(name),
                from = self.subject.aggregate.name()
            )),
        }
        Ok(true)
    }

    fn copy_and_remove(
        &self,
        source: &Rc<dyn Backend>,
        moving: u64,
        target: &mut dyn Destination,
    ) -> Result<Fileset> {
        let name = &*self.subject.name;
        let mut copied = Handle::open(source, name, Purpose::Read)?;
        let whole = send("Copying", &copied, None, |batch| target.import(batch))?;
        whole.warn_of_damage(name);
        let mut last = whole.bytes;
        for _ in 0..INCREMENTS_MAX {
            // What is still on its way would else be part of the users' wait.
            target.ask(name, Request::CatchUp)?;
            let next = Handle::open(source, name, Purpose::Read)?;
            let bytes =
                send("Catching up", &next, Some(&copied), |batch| target.import(batch))?.bytes;
            copied = next;
            if bytes <= SMALL_INCREMENT || bytes >= std::mem::replace(&mut last, bytes) {
                break;
            }
        }

        // Later clones must follow those that stay or move, wherever these were made.
        let clones = source.filesets()?.into_iter().filter(|it| it.clone_of == moving);
        let last_clone = clones.map(|clone| clone.sequence).max().unwrap_or(0);
        let busy = Handle::open(source, name, Purpose::Busy)?;
        let mut fileset = self.subject.existing(&**source, &self.subject.name)?;
        ensure!(fileset.public_id == moving, "another fileset has taken its name meanwhile");
        send("Finishing", &busy, Some(&copied), |batch| target.import(batch))?;
        if fileset.role == Role::ReadWrite {
            fileset.sequence = fileset.sequence.max(last_clone);
        }
        let Fileset { id, public_id, clone_of, role, .. } = fileset;
        let (role, particulars) = (role as u8, Particulars::of(&fileset, &fileset.settings));
        target.ask(name, Request::Arrive { id: public_id, clone_of, role, particulars })?;
        let unchanged = Operation::Expect { name, id, version: Some(busy.content.version) };
        source.administer(&[unchanged, Operation::Evict { name }])?;
        Ok(fileset)
    }
}
