//! A fileset that is open for an operation.

use super::{Backend, Fileset};
use crate::text::{name::escape, output};
use anyhow::{ensure, Context, Result};
use sagafs_core::format::{Step, Steps, VnodeId, BATCH_MAX};
use sagafs_core::{Cursor, Parts};
use std::rc::Rc;

/// What a fileset is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To export what it has now.
    Read,
    /// To import into it.
    Build,
    /// Like `Read`, but its users wait.
    Busy,
}

/// An export under way, by the numbers of handles.
pub struct Exporting {
    pub handle: u64,
    pub base: Option<u64>,
    pub parts: Parts,
    pub cursor: [u8; Cursor::SIZE],
}

/// Dropping it closes it.
pub struct Handle {
    aggregate: Rc<dyn Backend>,
    number: u64,
    /// What it reads. For a read-write fileset that is a clone with no name.
    pub content: Fileset,
}

impl Handle {
    pub fn open(aggregate: &Rc<dyn Backend>, name: &[u8], purpose: Purpose) -> Result<Self> {
        let opened = aggregate.open(name, purpose);
        let (number, content) = opened.with_context(|| format!("cannot open {}", escape(name)))?;
        Ok(Self { aggregate: aggregate.clone(), number, content })
    }

    /// Passes on, in batches, the steps of `parts` by which this differs from `base`.
    pub fn export(
        &self,
        base: Option<&Self>,
        parts: Parts,
        take: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (handle, base) = (self.number, base.map(|base| base.number));
        let mut export = Exporting { handle, base, parts, cursor: [0; Cursor::SIZE] };
        let mut batch = vec![0; BATCH_MAX];
        loop {
            let next = self.aggregate.export(&mut export, &mut batch);
            let (length, finished) = next.context("cannot read the fileset")?;
            if length > 0 {
                take(&batch[..length])?;
            }
            if finished {
                return Ok(());
            }
        }
    }

    /// Like [`Self::export`], a step at a time.
    pub fn each_step(
        &self,
        base: &Self,
        parts: Parts,
        mut visit: impl FnMut(VnodeId, Step<'_>),
    ) -> Result<()> {
        let progress = output::stream_progress("Comparing", None);
        self.export(Some(base), parts, &mut |batch| {
            progress.inc(batch.len() as u64);
            Ok(Steps::new(batch)
                .try_for_each(|step| step.map(|(vnode, step)| visit(vnode, step)))?)
        })
    }

    /// Whether `holds` is true of every step. The export stops at the first of which it is not.
    pub fn all_steps(
        &self,
        base: Option<&Self>,
        parts: Parts,
        mut holds: impl FnMut(VnodeId, Step<'_>) -> bool,
    ) -> Result<bool> {
        let mut is_refuted = false;
        let exported = self.export(base, parts, &mut |batch| {
            for step in Steps::new(batch) {
                let (vnode, step) = step?;
                is_refuted = !holds(vnode, step);
                ensure!(!is_refuted);
            }
            Ok(())
        });
        if is_refuted {
            return Ok(false);
        }
        exported.map(|()| true)
    }

    /// Passes on all the steps that turn `base`, or nothing, into this.
    pub fn send(
        &self,
        base: Option<&Self>,
        take: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        for parts in Parts::PASSES {
            if base.is_some() || parts != Parts::UNLINKS {
                self.export(base, parts, take)?;
            }
        }
        let end = Step::End { next_vnode: self.content.next_vnode, version: self.content.version };
        let mut batch = vec![0; end.size()];
        end.encode(VnodeId::FILESET, &mut &mut batch[..]);
        take(&batch)
    }

    pub fn import(&self, batch: &[u8]) -> Result<()> {
        self.aggregate.import(self.number, batch)
    }

    /// A path from the root, if one can be found.
    pub fn path_of(&self, vnode: VnodeId) -> Option<Vec<u8>> {
        self.aggregate.path_of(self.content.id, vnode)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.aggregate.release(self.number);
    }
}
