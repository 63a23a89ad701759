//! A fileset that is being built as `NAME.incoming`.

use super::derived;
use crate::backend::{Backend, Fileset, Handle, Purpose};
use crate::text::name::escape;
use anyhow::{bail, Result};
use sagafs_core::format::FilesetId;
use sagafs_core::Operation;
use std::rc::Rc;

/// Dropping it deletes the fileset, unless that was finished.
pub struct Building {
    aggregate: Rc<dyn Backend>,
    pub name: Vec<u8>,
    id: FilesetId,
    pub public_id: u64,
    handle: Option<Handle>,
    is_finished: bool,
}

impl Building {
    /// Starts with what `base` has, or with nothing. What an earlier attempt left is deleted.
    pub fn begin(
        aggregate: &Rc<dyn Backend>,
        future_name: &[u8],
        base: Option<&Fileset>,
    ) -> Result<Self> {
        let name = derived(future_name, "incoming");
        let left = aggregate.fileset(&name)?;
        let mut operations = Vec::new();
        match &left {
            Some(left) if left.inconsistent => {
                operations.extend([left.expected(), Operation::Delete { name: &name }])
            }
            Some(_) => bail!("{} is in the way; rename or delete it", escape(&name)),
            None => {}
        }
        operations.extend(base.map(Fileset::expected));
        operations.push(Operation::Begin { name: &name, base: base.map(|base| &*base.name) });
        aggregate.administer(&operations)?;
        let handle = Handle::open(aggregate, &name, Purpose::Build)?;
        let Fileset { id, public_id, .. } = handle.content;
        Ok(Self {
            aggregate: aggregate.clone(),
            name,
            id,
            public_id,
            handle: Some(handle),
            is_finished: false,
        })
    }

    pub fn import(&self, batch: &[u8]) -> Result<()> {
        self.handle.as_ref().expect("it is closed only to be finished").import(batch)
    }

    /// Once it is closed, another command may take the name.
    fn expected(&self) -> Operation<'_> {
        Operation::Expect { name: &self.name, id: self.id, version: None }
    }

    /// Makes it consistent and applies `operations`, in one durable step.
    pub fn finish(self, operations: &[Operation<'_>]) -> Result<()> {
        Self::finish_all(vec![self], operations)
    }

    /// Likewise, for several on one aggregate.
    pub fn finish_all(mut all: Vec<Self>, operations: &[Operation<'_>]) -> Result<()> {
        all.iter_mut().for_each(|building| building.handle = None);
        let finishes =
            all.iter().flat_map(|it| [it.expected(), Operation::Finish { name: &it.name }]);
        let operations: Vec<_> = finishes.chain(operations.iter().copied()).collect();
        all.first().map_or(Ok(()), |first| first.aggregate.administer(&operations))?;
        all.iter_mut().for_each(|building| building.is_finished = true);
        Ok(())
    }
}

impl Drop for Building {
    fn drop(&mut self) {
        if !self.is_finished {
            // If this fails, it stays inconsistent until the next attempt.
            self.handle = None;
            let _ = self
                .aggregate
                .administer(&[self.expected(), Operation::Delete { name: &self.name }]);
        }
    }
}
