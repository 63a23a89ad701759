//! Setting a vnode's status and its extended attributes.

use super::names::{check_permissions, check_time};
use super::view::check_xattr_name;
use super::{Outcome, Transaction};
use crate::core::format::{AclKind, Attributes, Item, Timestamp, VnodeId, XattrMode};
use crate::core::format::{SecurityLabels, XATTR_CHUNK, XATTR_VALUE_MAX};
use crate::core::{require, Error, Result};

impl Transaction<'_> {
    #[inline(never)]
    pub(super) fn set_attributes(
        &mut self,
        vnode: VnodeId,
        attributes: &Attributes,
    ) -> Result<Outcome> {
        let &Attributes { permissions, uid, gid, size, atime, mtime, ctime, flags } = attributes;
        permissions.map(check_permissions).transpose()?;
        [atime, mtime, ctime].into_iter().flatten().try_for_each(check_time)?;
        let old = self.view().status(vnode)?;
        let mut new = old;
        if let Some(size) = size {
            if old.trimming {
                return Ok(Outcome::MustTrim(vnode));
            }
            self.resize(vnode, &mut new, size, size > old.size)?;
        }
        new.permissions = permissions.unwrap_or(old.permissions);
        new.uid = uid.unwrap_or(old.uid);
        new.gid = gid.unwrap_or(old.gid);
        new.atime = atime.unwrap_or(old.atime);
        new.mtime = mtime.unwrap_or(old.mtime);
        new.ctime = ctime.unwrap_or(old.ctime);
        new.flags = flags.unwrap_or(old.flags);
        self.store(vnode, Some(&old), &mut new)?;
        Ok(Outcome::Done)
    }

    /// Gives a vnode that was made `now` its [`SecurityLabels`].
    #[inline(never)]
    pub(super) fn set_labels(
        &mut self,
        vnode: VnodeId,
        labels: &[u8],
        now: Timestamp,
    ) -> Result<()> {
        SecurityLabels::each(labels, vnode, |name, value| {
            self.set_xattr(vnode, name, Some(value), XattrMode::Any, now)
        })
    }

    #[inline(never)]
    pub(super) fn set_xattr(
        &mut self,
        vnode: VnodeId,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        now: Timestamp,
    ) -> Result<()> {
        check_xattr_name(name)?;
        check_time(now)?;
        require(AclKind::of_xattr(name).is_none(), "an ACL is not stored as an attribute")?;
        if value.is_some_and(|value| value.len() > XATTR_VALUE_MAX) {
            return Err(Error::ValueTooLarge);
        }
        self.update(vnode, |status| {
            status.ctime = now;
            Ok(())
        })?;
        let mut old_chunks = 0;
        while old_chunks < u8::MAX && self.remove_charged(vnode, Item::Xattr(name, old_chunks))? {
            old_chunks += 1;
        }
        if old_chunks > 0 && mode == XattrMode::Create {
            return Err(Error::Exists);
        }
        if old_chunks == 0 && (mode == XattrMode::Replace || value.is_none()) {
            return Err(Error::NoAttribute);
        }
        let Some(value) = value else { return Ok(()) };
        for chunk in 0..=value.len() / XATTR_CHUNK {
            let bytes = &value[chunk * XATTR_CHUNK..value.len().min((chunk + 1) * XATTR_CHUNK)];
            self.put_charged(vnode, Item::Xattr(name, chunk as u8), bytes)?;
        }
        Ok(())
    }
}
