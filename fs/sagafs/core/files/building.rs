//! Reading a fileset by vnode, and building one: what an export and an import are made of.

use super::OpenFileset;
use crate::core::format::{Item, Status, VnodeId, COUNTER_MAX};
use crate::core::vnode::Transaction;
use crate::core::{sys, Error, Result, XattrMode};

impl OpenFileset {
    /// The first vnode from `from` on, with its status.
    pub fn vnode_from(&self, from: VnodeId) -> Result<Option<(VnodeId, Status)>> {
        let key = Item::Status.key(from.clamp(VnodeId::ROOT, VnodeId(COUNTER_MAX)));
        self.view(|view| {
            view.tree.first(view.source, &key, 0, |key, value| match Item::decode(key)? {
                (vnode, Item::Status) if vnode >= from => Ok((vnode, Status::decode(value)?)),
                _ => Err(Error::Corrupt("a vnode has items but no status")),
            })
        })
    }

    /// The first vnode from `from` on that has no links or is being trimmed.
    pub fn orphan_from(&self, from: VnodeId) -> Result<Option<VnodeId>> {
        self.view(|view| view.orphan_from(from))
    }

    /// Runs one raw operation, if the fileset is being built and there is space.
    pub(crate) fn build(&self, work: impl Fn(&mut Transaction<'_>) -> Result<bool>) -> Result<()> {
        self.aggregate.registry.with_reserved(2, || {
            self.in_steps(|step| step.check_building().and_then(|()| work(step)))
        })
    }

    /// Makes a vnode with the given number and status, or changes it. See
    /// [`Transaction::put_vnode`]. While a fileset is being built, writing a file's data or setting
    /// its attributes leaves its times and versions as they are.
    pub fn put_vnode(&self, vnode: VnodeId, status: &Status, target: &[u8]) -> Result<()> {
        self.build(|step| step.put_vnode(vnode, status, target))?;
        self.finish_trimming(vnode)
    }

    /// Removes a vnode that has no name and no entries, so that its number can have another type.
    pub fn delete_vnode(&self, vnode: VnodeId) -> Result<()> {
        self.build(|step| step.give_up(vnode).map(|()| true))?;
        self.reclaim(vnode)
    }

    /// Makes an attribute of `to` what it is in `from`, also if that is absent.
    pub fn copy_xattr(&self, from: VnodeId, to: VnodeId, name: &[u8]) -> Result<()> {
        match self.status(from).and_then(|_| self.stored_xattr(from, name)) {
            Err(Error::NoAttribute) => self.put_xattr(to, name, None),
            value => self.put_xattr(to, name, Some(&value?)),
        }
    }

    /// Sets an attribute, or with no `value` sees that there is none.
    pub(crate) fn put_xattr(
        &self,
        vnode: VnodeId,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        match self.set_xattr(vnode, name, value, XattrMode::Any, sys::now()) {
            Err(Error::NoAttribute) => Ok(()),
            result => result,
        }
    }

    /// Removes the vnodes that have no name, and raises the high-water marks. It fails if a
    /// directory without a name has entries. After it, [`super::Operation::Finish`] can succeed.
    pub fn end_building(&self, next_vnode: VnodeId, version: u64) -> Result<()> {
        self.build(|step| step.raise_marks(next_vnode, version).map(|()| true))?;
        let mut from = VnodeId::FILESET;
        while let Some(vnode) = self.orphan_from(from)? {
            self.finish_trimming(vnode)?;
            if self.status(vnode)?.is_orphan() {
                self.delete_vnode(vnode)?;
            }
            from = VnodeId(vnode.0 + 1);
        }
        Ok(())
    }
}
