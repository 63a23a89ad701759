//! Comparing two stored trees, without reading what they share.

use super::{load_child, Node, Source};
use crate::core::format::{Key, NodePointer};
use crate::core::sys::Shared;
use crate::core::Result;
use core::cmp::Ordering;

/// Takes a key with its old and new values, which differ, and says whether it took them.
type Visit<'a> = dyn FnMut(&[u8], Option<&[u8]>, Option<&[u8]>) -> Result<bool> + 'a;

/// Visits the differences in one stretch of keys from `cursor` on: a leaf's worth, or a subtree
/// that is shared. The cursor is left at the first key that was not taken. Returns whether that
/// was the last stretch.
pub fn diff(
    roots: [Option<NodePointer>; 2],
    source: &dyn Source,
    cursor: &mut Key,
    visit: &mut Visit<'_>,
) -> Result<bool> {
    let mut limit = Key::new();
    if let Some(leaves) = differing_leaves(roots, source, cursor, &mut limit)? {
        let [old, new] =
            [&leaves[0], &leaves[1]].map(|leaf| items(leaf.as_deref(), cursor, &limit));
        let (mut old, mut new) = (old.peekable(), new.peekable());
        loop {
            let order = match (old.peek(), new.peek()) {
                (None, None) => break,
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(old), Some(new)) => old.0.cmp(new.0),
            };
            let (was, is) = (old.next_if(|_| order.is_le()), new.next_if(|_| order.is_ge()));
            let key = was.or(is).map_or(&[][..], |(key, _)| key);
            if was != is && !visit(key, was.map(|item| item.1), is.map(|item| item.1))? {
                cursor.set(key);
                return Ok(false);
            }
        }
    }
    *cursor = limit;
    Ok(limit.is_empty())
}

fn items<'a>(
    leaf: Option<&'a Node>,
    from: &[u8],
    limit: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let start = leaf.map_or(0, |leaf| leaf.find(from).unwrap_or_else(|after| after));
    let all = leaf.into_iter().flat_map(move |leaf| {
        (start..leaf.len()).map(|index| (leaf.key(index), leaf.value(index)))
    });
    all.take_while(move |(key, _)| limit.is_empty() || *key < limit)
}

/// Descends both trees level by level. Returns their leaves for `key`, unless the paths meet.
fn differing_leaves(
    roots: [Option<NodePointer>; 2],
    source: &dyn Source,
    key: &[u8],
    limit: &mut Key,
) -> Result<Option<[Option<Shared<Node>>; 2]>> {
    if roots[0] == roots[1] {
        return Ok(None);
    }
    let load = |root: Option<NodePointer>| root.map(|root| source.load(&root)).transpose();
    let (mut nodes, mut pointers) = ([load(roots[0])?, load(roots[1])?], roots);
    while let Some(level @ 1..) = nodes.iter().flatten().map(|node| node.level()).max() {
        let mut routes = [None; 2];
        for (side, node) in nodes.iter().enumerate() {
            let Some(node) = node.as_ref().filter(|node| node.level() == level) else { continue };
            let index = node.route(key);
            node.narrow(index, limit);
            (routes[side], pointers[side]) = (Some(index), Some(node.pointer(index)?));
        }
        if pointers[0] == pointers[1] {
            return Ok(None);
        }
        for (node, route) in nodes.iter_mut().zip(routes) {
            if let (Some(node), Some(index)) = (node, route) {
                *node = load_child(node, index, source)?;
            }
        }
    }
    Ok(Some(nodes))
}
