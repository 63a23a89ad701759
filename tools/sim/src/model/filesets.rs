//! The model's operations on whole filesets, and its quotas. A clone is simply a copy.

use super::{Fileset, Model, Refusal, INVALID};
use sagafs_core::format::{
    Role, Settings, Status, VnodeId, ITEM_CHARGE, VNODE_CHARGE, XATTR_CHUNK,
};
use sagafs_core::{Error, Operation};
use std::sync::Arc;

impl Fileset {
    /// What the fileset's vnodes, names, targets, ACLs and attributes count for against a quota.
    pub fn charged_bytes(&self) -> u64 {
        let item = |bytes: usize| ITEM_CHARGE + bytes as u64;
        let mut total = self.acl_charge();
        for vnode in self.vnodes.values() {
            total += VNODE_CHARGE + vnode.target.len() as u64;
            total += vnode.entries.keys().map(|name| item(2 * name.len())).sum::<u64>();
            for (name, value) in &vnode.xattrs {
                let chunks = (value.len() / XATTR_CHUNK + 1) as u64;
                total += chunks * item(name.len()) + value.len() as u64;
            }
        }
        total
    }

    /// The space that the fileset would take if it shared nothing.
    pub fn visible(&self) -> u64 {
        self.charged_bytes() + self.vnodes.values().map(|it| it.status.stored_bytes).sum::<u64>()
    }

    /// Whether it can be changed.
    pub fn is_writable(&self) -> bool {
        self.role == Role::ReadWrite
    }

    fn copy(&self, name: &[u8], role: Role) -> Self {
        Self { name: name.to_vec(), role, settings: Settings::default(), ..self.clone() }
    }

    /// The content of `other`, under this name. No vnode number or version comes again.
    fn holding(&self, other: &Self) -> Self {
        let mut next = Self { settings: self.settings, ..other.copy(&self.name, self.role) };
        if self.is_writable() {
            next.version = next.version.max(self.version);
            next.next_vnode = next.next_vnode.max(self.next_vnode);
        }
        next
    }

    /// The result of restoring this fileset onto `base`: it has no orphans, and no mark is lowered.
    /// The inline blocks that were `sent` can include some that the base has too.
    pub fn restored(&self, base: Option<&Self>, name: &[u8], sent: &[(VnodeId, u64)]) -> Self {
        let mut copy = self.copy(name, Role::Clone);
        copy.vnodes.retain(|_, vnode| vnode.status.links > 0);
        for (id, vnode) in &mut copy.vnodes {
            // What an increment leaves out stays as the base has it.
            let old = base.and_then(|base| base.vnodes.get(id));
            let is_same = |old: &Status| old.links > 0 && old.uniquifier == vnode.status.uniquifier;
            let old = old.filter(|old| is_same(&old.status));
            Arc::make_mut(vnode).limit_inline(|index, new| {
                let old = old.and_then(|old| old.blocks.get(&index));
                !sent.contains(&(*id, index))
                    && old.is_some_and(|old| {
                        old.inline == new.inline && old.block.bytes() == new.block.bytes()
                    })
            });
        }
        let Some(base) = base else { return copy };
        copy.version = copy.version.max(base.version);
        copy.next_vnode = copy.next_vnode.max(base.next_vnode);
        for (id, vnode) in copy.vnodes.iter_mut().filter(|(_, it)| it.status.is_directory()) {
            if let Some(old) = base.vnodes.get(id).filter(|old| old.status.links > 0) {
                let next_offset = &mut Arc::make_mut(vnode).status.next_offset;
                *next_offset = old.status.next_offset.max(*next_offset);
            }
        }
        copy
    }
}

/// Adds `fileset`, in the place of any that has its name.
pub fn put(model: &mut Model, fileset: Fileset) {
    model.retain(|other| other.name != fileset.name);
    model.push(Arc::new(fileset));
    model.sort_by(|left, right| left.name.cmp(&right.name));
}

fn refuse_if(applies: bool, error: Error) -> Result<(), Refusal> {
    let mut refusal = Refusal::default();
    refusal.add(applies, error);
    refusal.finish()
}

/// Applies one of the operations that need nothing from the core to be predicted.
pub fn administer(model: &mut Model, operation: &Operation<'_>) -> Result<(), Refusal> {
    let before = model.clone();
    let find = |name: &[u8]| before.iter().find(|fileset| fileset.name == name);
    let get = |name: &[u8]| find(name).ok_or(Refusal(vec![Error::NoFileset]));
    match *operation {
        Operation::Clone { source, name, role, replace } => {
            let mut clone = get(source)?.copy(name, role);
            if let Some(old) = find(name) {
                refuse_if(!replace || old.role != role || old.is_writable(), Error::Exists)?;
                refuse_if(old.settings.guarded, Error::Guarded)?;
                clone.settings = old.settings;
            }
            put(model, clone);
        }
        Operation::Set { name, settings } => {
            put(model, Fileset { settings: *settings, ..(**get(name)?).clone() })
        }
        Operation::Rename { from, to } => {
            let renamed = Fileset { name: to.to_vec(), ..(**get(from)?).clone() };
            refuse_if(find(to).is_some(), Error::Exists)?;
            model.retain(|fileset| fileset.name != from);
            put(model, renamed);
        }
        Operation::Delete { name } => {
            refuse_if(get(name)?.settings.guarded, Error::Guarded)?;
            model.retain(|fileset| fileset.name != name);
        }
        Operation::Swap { a, b } => {
            let (a, b) = (get(a)?, get(b)?);
            refuse_if(a.name == b.name || a.is_writable() != b.is_writable(), INVALID)?;
            refuse_if(a.settings.guarded || b.settings.guarded, Error::Guarded)?;
            put(model, a.holding(b));
            put(model, b.holding(a));
        }
        Operation::Rollback { name, clone, keep_as } => {
            let (old, clone) = (get(name)?, get(clone)?);
            refuse_if(!old.is_writable() || clone.is_writable(), INVALID)?;
            refuse_if(find(keep_as).is_some(), Error::Exists)?;
            refuse_if(old.settings.guarded, Error::Guarded)?;
            let kept = clone.copy(keep_as, Role::ReadWrite).holding(old);
            put(model, Fileset { role: Role::Clone, ..kept });
            put(model, old.holding(clone));
        }
        other => unreachable!("the model cannot predict {other:?}"),
    }
    Ok(())
}
