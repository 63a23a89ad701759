//! Reading a fileset.

use crate::core::format::{check_name, verify, AclKind, Entry, Extent, FileType, Item, Status};
use crate::core::format::{VnodeId, NAME_MAX, XATTR_CHUNK, XATTR_VALUE_MAX};
use crate::core::sys::Vec;
use crate::core::tree::{Source, Tree};
use crate::core::{require, Error, Result};

/// A fileset that does not change while this exists.
#[derive(Clone, Copy)]
pub struct View<'a> {
    /// Its tree.
    pub tree: &'a Tree,
    /// Where the nodes come from.
    pub source: &'a dyn Source,
}

impl View<'_> {
    /// A vnode's status.
    pub fn status(&self, vnode: VnodeId) -> Result<Status> {
        self.tree
            .get(self.source, &Item::Status.short_key(vnode), Status::decode)?
            .ok_or(Error::Stale)
    }

    /// The status of the vnode that a directory entry names.
    pub fn status_of(&self, entry: &Entry) -> Result<Status> {
        let status =
            self.tree.get(self.source, &Item::Status.short_key(entry.vnode), Status::decode)?;
        let named = status.filter(|status| status.file_type == entry.file_type && status.links > 0);
        named.ok_or(Error::Corrupt("a directory entry disagrees with its vnode"))
    }

    /// The entry called `name` in `dir`.
    pub fn lookup(&self, dir: VnodeId, name: &[u8]) -> Result<Option<Entry>> {
        check_name(name)?;
        self.tree.get(self.source, &Item::Name(name).key(dir), Entry::decode_by_name)
    }

    /// Visits the entries of `dir` from `offset` on, while `visit` returns true.
    pub fn read_dir(
        &self,
        dir: VnodeId,
        offset: u64,
        visit: &mut dyn FnMut(&[u8], Entry) -> bool,
    ) -> Result<()> {
        let (from, prefix) = (Item::Offset(offset).short_key(dir), Item::vnode_prefix(dir) + 1);
        self.tree.scan(self.source, &from, prefix, &mut |key, value| {
            let (name, entry) = Entry::decode_by_offset(Item::number_in(&key[prefix..])?, value)?;
            Ok(visit(name, entry))
        })
    }

    /// Visits the entries of `dir` from `low` on and before `high`, while `visit` returns true.
    pub fn names(
        &self,
        dir: VnodeId,
        (low, high): (&[u8], Option<&[u8]>),
        reverse: bool,
        visit: &mut dyn FnMut(&[u8], Entry) -> bool,
    ) -> Result<()> {
        // One byte more is needed to say "after the longest name".
        if low.len().max(high.map_or(0, <[u8]>::len)) > NAME_MAX + 1 {
            return Err(Error::NameTooLong);
        }
        let (low, high) =
            (Item::Name(low).key(dir), high.map_or(Item::Offset(0), Item::Name).key(dir));
        let visit = &mut |key: &[u8], value: &[u8]| match key < &high[..] {
            true => match Item::decode(key)?.1 {
                Item::Name(name) => Ok(visit(name, Entry::decode_by_name(value)?)),
                _ => Ok(false),
            },
            false => Ok(false),
        };
        match reverse {
            true => self.tree.scan_back(self.source, &low, &high, visit),
            false => self.tree.scan(self.source, &low, Item::vnode_prefix(dir) + 1, visit),
        }
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, vnode: VnodeId) -> Result<Vec<u8>> {
        let status = self.status(vnode)?;
        require(status.file_type == FileType::Symlink, "not a symbolic link")?;
        let mut target = Vec::new();
        self.tree.get(self.source, &Item::Target.short_key(vnode), |value| {
            target.extend_from_slice(value)
        })?;
        let sound = target.len() as u64 == status.size && !target.contains(&0);
        verify(sound, "a symbolic link's target is missing or malformed")?;
        Ok(target)
    }

    /// The value of an extended attribute. That of an ACL is as it is stored.
    pub fn xattr(&self, vnode: VnodeId, name: &[u8]) -> Result<Vec<u8>> {
        check_xattr_name(name)?;
        let mut value = Vec::new();
        if let Some(kind) = AclKind::of_xattr(name) {
            let acl = self.acl(vnode, kind)?.ok_or(Error::NoAttribute)?;
            return value.extend_from_slice(acl.bytes()).map(|()| value);
        }
        for chunk in 0..=(XATTR_VALUE_MAX / XATTR_CHUNK) as u8 {
            let key = Item::Xattr(name, chunk).key(vnode);
            let append = |bytes: &[u8]| value.extend_from_slice(bytes).map(|()| bytes.len());
            match self.tree.get(self.source, &key, append)? {
                None if chunk == 0 => return Err(Error::NoAttribute),
                Some(XATTR_CHUNK) => {}
                Some(_) if value.len() <= XATTR_VALUE_MAX => return Ok(value),
                _ => break,
            }
        }
        Err(Error::Corrupt("an extended attribute has no end"))
    }

    /// Visits the names of a vnode's ACLs and extended attributes, while `visit` returns true.
    pub fn list_xattrs(&self, vnode: VnodeId, visit: &mut dyn FnMut(&[u8]) -> bool) -> Result<()> {
        let (first, prefix) = (Item::Acl(AclKind::Object).key(vnode), Item::vnode_prefix(vnode));
        self.tree.scan(self.source, &first, prefix, &mut |key, _| {
            Ok(match Item::decode(key)?.1 {
                Item::Acl(kind) => visit(kind.xattr().to_bytes()),
                Item::Xattr(name, chunk) => chunk > 0 || visit(name),
                _ => false,
            })
        })
    }

    /// Passes the first extent that ends at or after `block` to `take`.
    pub fn extent_from<T>(
        &self,
        vnode: VnodeId,
        block: u64,
        mut take: impl FnMut(Extent<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let (from, prefix) = (Item::Data(block).short_key(vnode), Item::vnode_prefix(vnode) + 1);
        self.tree.first(self.source, &from, prefix, |key, value| {
            take(Extent::decode(Item::number_in(&key[prefix..])?, value)?)
        })
    }

    /// The first vnode on the orphan list, from `from` on.
    pub fn orphan_from(&self, from: VnodeId) -> Result<Option<VnodeId>> {
        let (from, prefix) = (
            Item::Orphan(from).short_key(VnodeId::FILESET),
            Item::vnode_prefix(VnodeId::FILESET) + 1,
        );
        self.tree.first(self.source, &from, prefix, |key, _| {
            Item::number_in(&key[prefix..]).map(VnodeId)
        })
    }
}

pub(super) fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_MAX {
        return Err(Error::NameTooLong);
    }
    let is_name = !name.is_empty() && !name.contains(&0);
    require(is_name, "an attribute's name cannot be empty, or hold NUL")
}
