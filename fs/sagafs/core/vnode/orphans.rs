//! Removing what unlinking and truncating leave behind.
//!
//! These steps change nothing that a user can see, and are not in the journal: after a crash the
//! orphan list still names what is left to do.

use super::data::STEP_ITEMS;
use super::Transaction;
use crate::core::format::{verify, AclKind, FileType, Item, Key, VnodeId, FILE_BLOCKS_MAX};
use crate::core::{require, Error, Result};

impl Transaction<'_> {
    /// Takes a step in finishing a truncation. Returns whether it is finished.
    pub fn finish_trimming(&mut self, vnode: VnodeId) -> Result<bool> {
        let old = self.view().status(vnode)?;
        let mut new = old;
        if old.trimming {
            self.trim_some(vnode, &mut new)?;
            self.store_unstamped(vnode, Some(&old), &new)?;
        }
        Ok(!new.trimming)
    }

    /// Makes the leaf dirty in which the orphan list would name `vnode`, and changes no item.
    pub fn touch_orphan_list(&mut self, vnode: VnodeId) -> Result<()> {
        let key = Item::Orphan(vnode).short_key(VnodeId::FILESET);
        if self.batch.remove(&key)? {
            self.batch.put(&key, &[])?;
        }
        Ok(())
    }

    /// Takes a step in removing a vnode that has no links. Returns whether it is gone.
    pub fn reclaim_some(&mut self, vnode: VnodeId) -> Result<bool> {
        let old = self.view().status(vnode)?;
        require(old.links == 0, "a vnode that has a name cannot be reclaimed")?;
        let mut new = old;
        let has_no_data =
            old.stored_bytes == 0 || self.punch(vnode, &mut new, 0..FILE_BLOCKS_MAX, STEP_ITEMS)?;
        if !has_no_data || !self.remove_attributes(vnode)? {
            self.store_unstamped(vnode, Some(&old), &new)?;
            return Ok(false);
        }
        if old.file_type == FileType::Symlink {
            self.remove_charged(vnode, Item::Target)?;
        }
        self.remove_charged(vnode, Item::Status)?;
        self.batch.remove(&Item::Orphan(vnode).short_key(VnodeId::FILESET))?;
        self.totals.vnodes = self.totals.vnodes.saturating_sub(1);
        self.totals.stored_bytes = self.totals.stored_bytes.saturating_sub(old.stored_bytes);
        Ok(true)
    }

    /// Removes some ACLs and attributes. Returns whether none is left. Each goes as a whole, since
    /// a checkpoint or a clone can keep the vnode as it is between two steps.
    fn remove_attributes(&mut self, vnode: VnodeId) -> Result<bool> {
        let (from, prefix) = (Item::Acl(AclKind::Object).key(vnode), Item::vnode_prefix(vnode));
        let (mut key, mut removed) = (Key::new(), 0);
        loop {
            let starts_one = self.batch.tree().first(self.source, &from, prefix, |found, _| {
                key.set(found);
                match Item::decode(found)?.1 {
                    Item::Acl(_) => Ok(true),
                    Item::Xattr(_, chunk) => Ok(chunk == 0),
                    _ => {
                        Err(Error::Corrupt("an orphan has entries or data that it does not count"))
                    }
                }
            })?;
            if starts_one.is_none_or(|starts_one| starts_one && removed >= STEP_ITEMS) {
                return Ok(starts_one.is_none());
            }
            let was_there = match Item::decode(&key)?.1 {
                Item::Acl(kind) => {
                    let was_there = self.view().acl_id(vnode, kind)?.is_some();
                    self.put_acl(vnode, kind, None).map(|()| was_there)?
                }
                item => self.remove_charged(vnode, item)?,
            };
            verify(was_there, "an item is in the wrong leaf")?;
            removed += 1;
        }
    }
}
