//! Finding a path to a vnode.

use super::OpenFileset;
use crate::core::format::{Encoded, Entry, Item, Key, VnodeId, NAME_MAX, TARGET_MAX};
use crate::core::sys::{self, Vec};
use crate::core::tree::Node;
use crate::core::{Error, Result};

type Name = Encoded<NAME_MAX>;

impl OpenFileset {
    /// A path to `vnode` from the fileset's root, as long as Linux allows. For messages: it searches
    /// each directory on the way, and a rename meanwhile can make it wrong.
    pub fn path_of(&self, mut vnode: VnodeId) -> Result<Vec<u8>> {
        let mut path = Vec::new();
        while vnode != VnodeId::ROOT {
            let in_parent = match self.status(vnode) {
                Ok(status) if status.links == 0 => return Err(Error::NotFound),
                Ok(status) => match self.guess_name(vnode, status.parent) {
                    None => self.find_name(vnode, Some(status.parent))?,
                    guessed => guessed,
                },
                Err(error) if is_unreadable(error) => None,
                Err(error) => return Err(error),
            };
            // The name that the parent gave it may be gone, while another link remains.
            let (dir, name) = match in_parent {
                Some(found) => found,
                None => self.find_name(vnode, None)?.ok_or(Error::NotFound)?,
            };
            name.iter().rev().chain(b"/").try_for_each(|&byte| path.push(byte))?;
            if path.len() > TARGET_MAX {
                return Err(Error::NameTooLong);
            }
            vnode = dir;
        }
        if path.is_empty() {
            path.push(b'/')?;
        }
        path.reverse();
        Ok(path)
    }

    /// Finds an entry for `vnode` by bisection, if `dir` has its entries in the order in which their
    /// vnodes were made. That holds until files are renamed or linked.
    #[inline(never)]
    fn guess_name(&self, vnode: VnodeId, dir: VnodeId) -> Option<(VnodeId, Name)> {
        let mut offsets = 0..self.status(dir).ok()?.next_offset;
        while !offsets.is_empty() {
            let (middle, mut next) = (offsets.start + (offsets.end - offsets.start) / 2, None);
            let first = |name: &[u8], entry| {
                next = Name::copy_of(name).zip(Some(entry));
                false
            };
            self.read_dir(dir, middle, first).ok()?;
            match next {
                Some((name, Entry { vnode: found, .. })) if found == vnode => {
                    return Some((dir, name))
                }
                Some((_, entry)) if entry.vnode < vnode => {
                    offsets.start = entry.offset.max(middle) + 1
                }
                _ => offsets.end = middle,
            }
        }
        None
    }

    /// An entry for `vnode`, in the given directory or else in any. It takes the lock for a leaf
    /// at a time and passes over bad ones, since it is damaged files that most need naming.
    fn find_name(
        &self,
        vnode: VnodeId,
        within: Option<VnodeId>,
    ) -> Result<Option<(VnodeId, Name)>> {
        let mut key = Item::Name(&[]).key(within.unwrap_or(VnodeId::ROOT));
        let end = within.map(|dir| Item::Offset(0).key(dir));
        loop {
            let search = |leaf: &Node| {
                for index in leaf.find(&key).unwrap_or_else(|after| after)..leaf.len() {
                    let (dir, Item::Name(name)) = Item::decode(leaf.key(index))? else { continue };
                    if Entry::decode_by_name(leaf.value(index))?.vnode == vnode {
                        return Ok(Name::copy_of(name).map(|name| (dir, name)));
                    }
                }
                Ok(None)
            };
            let mut limit = Key::new();
            let searched = self.view(|view| {
                limit.set(&[]);
                view.tree.inspect(view.source, &key, &mut limit, &mut |_| Ok(()), search)
            });
            match searched.map(Option::flatten) {
                Ok(None) => {}
                Err(error) if is_unreadable(error) => {}
                found => return found,
            }
            // After the last leaf the limit is empty.
            if limit[..] <= key[..] || end.as_ref().is_some_and(|end| limit[..] >= end[..]) {
                return Ok(None);
            }
            key = limit;
            sys::relax();
        }
    }
}

fn is_unreadable(error: Error) -> bool {
    error.is_damage() || matches!(error, Error::ReadFailed(_))
}
