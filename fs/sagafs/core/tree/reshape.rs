//! Splitting and merging nodes. Neither changes the items, and each allocates all that it needs
//! before it moves any, so a failure leaves the tree whole.
//!
//! No two siblings of one block each are left side by side. So whatever was done to a tree, every
//! three of its blocks hold more than a block of items.

use super::{load_child, Dirty, Node, Root, Source, Tree, NOT_DIRTY};
use crate::core::format::{verify, Key, NodePointer, Sink};
use crate::core::format::{ITEM_HEADER, KEY_MAX, LEVEL_MAX, NODE_CAPACITY};
use crate::core::sys::Vec;
use crate::core::Result;

/// The most that a split adds to the parent.
const SEPARATOR_MAX: usize = ITEM_HEADER + KEY_MAX + NodePointer::SIZE;
/// A merged node leaves a quarter free, so that the next insertions do not split it again.
const MERGED_MAX: usize = NODE_CAPACITY * 3 / 4;
/// One change needs fewer merges among siblings. A tree that was sparse before is mended by degrees.
const MERGES_MAX: usize = 6;
/// Stands for the pointer to a dirty child.
const NO_POINTER: [&[u8]; 2] = [&[0; NodePointer::SIZE], &[]];

/// Whether a node of this size should look for a sibling to merge with.
pub(super) fn is_sparse(size: usize) -> bool {
    size < NODE_CAPACITY / 4
}

fn must_split(node: &Node) -> bool {
    node.is_leaf() || node.size() + SEPARATOR_MAX > NODE_CAPACITY
}

/// Takes one step towards making room at `key`: splits the highest node on its path that has no
/// room for a separator, or else the leaf. A new leaf gets slots for `undoable` more items.
#[inline(never)]
pub(super) fn split(
    root: &mut Root,
    source: &dyn Source,
    key: &[u8],
    undoable: usize,
    spare: &mut Vec<u8>,
) -> Result<()> {
    let mut parent = Tree::dirty_root(root, source)?;
    if must_split(&parent.node) {
        verify(parent.node.level() < LEVEL_MAX, "a tree is too tall")?;
        let mut above = Node::empty(parent.node.level() + 1)?;
        above.insert(0, &[], NO_POINTER, spare)?;
        let mut child = Dirty::new(above, 0, source)?;
        core::mem::swap(parent, &mut child);
        parent.children[0] = Some(child);
    }
    loop {
        let index = parent.node.route(key);
        if must_split(&parent.dirty_child(index, source)?.node) {
            return split_child(parent, index, source, key, undoable, spare);
        }
        parent = parent.dirty_child(index, source)?;
    }
}

fn split_child(
    parent: &mut Dirty,
    index: usize,
    source: &dyn Source,
    key: &[u8],
    undoable: usize,
    spare: &mut Vec<u8>,
) -> Result<()> {
    parent.node.reserve(1)?;
    parent.children.reserve(1)?;
    let Dirty { node: above, children } = parent;
    let left = children[index].as_deref_mut().ok_or(NOT_DIRTY)?;
    let cut = cut_point(&left.node, key);

    let separator = separator(&left.node, cut, key);
    // Else a corrupt child, with keys outside its range, would be split again and again.
    verify(above.find(&separator) == Err(index + 1), "a node has keys outside its range")?;

    let mut node = Node::empty(left.node.level())?;
    node.reserve(left.node.len() - cut + undoable + 1)?;
    for from in cut..left.node.len() {
        node.insert(from - cut, left.node.key(from), [left.node.value(from), &[]], spare)?;
    }
    let mut right = Dirty::new(node, 0, source)?;
    left.node.truncate(cut);
    if !left.node.is_leaf() {
        right.node.clear_first_key();
        right.children.swap_with_slice(&mut left.children[cut..]);
        left.children.truncate(cut);
    }
    above.insert(index + 1, &separator, NO_POINTER, spare)?;
    children.insert(index + 1, Some(right))
}

/// The index of the first item that moves right.
fn cut_point(node: &Node, key: &[u8]) -> usize {
    // New vnodes and growing files add keys at the end, and so leave full leaves behind them.
    if node.is_leaf() && node.find(key) == Err(node.len()) {
        return node.len();
    }
    let mut size = 0;
    let past_half = (0..node.len()).position(|index| {
        size += node.item_size(index);
        size > node.size() / 2
    });
    past_half.unwrap_or(0).max(1)
}

/// The lowest key of the new node, when `node` is cut to make room for `key`.
fn separator(node: &Node, cut: usize, key: &[u8]) -> Key {
    let mut separator = Key::new();
    let low = node.key(cut - 1);
    if cut == node.len() && low.len() < KEY_MAX {
        // The whole gap goes right, or keys that arrive in falling order would get a leaf each.
        separator.set(low);
        separator.u8(0);
    } else if node.is_leaf() {
        let high = if cut < node.len() { node.key(cut) } else { key };
        let common = low.iter().zip(high).take_while(|(low, high)| low == high).count();
        separator.set(high.get(..=common).unwrap_or(high));
    } else {
        separator.set(node.key(cut));
    }
    separator
}

/// Removes or merges the sparse nodes on and beside the path to `key`, whose leaf `shrank` or else
/// was split.
pub(super) fn tidy(
    root: &mut Root,
    source: &dyn Source,
    key: &[u8],
    shrank: bool,
    spare: &mut Vec<u8>,
) -> Result<()> {
    let Root::Dirty(top) = root else { return Ok(()) };
    let merged = tidy_below(top, source, key, shrank, spare);
    while let Root::Dirty(top) = root {
        let Dirty { node, children } = &mut **top;
        *root = match &mut children[..] {
            [] if node.is_empty() => Root::Empty,
            [only] => match only.take() {
                Some(child) => Root::Dirty(child),
                None => Root::stored(node.pointer(0)?),
            },
            _ => break,
        };
        source.count_dirty(-1);
    }
    merged
}

fn tidy_below(
    parent: &mut Dirty,
    source: &dyn Source,
    key: &[u8],
    shrank: bool,
    spare: &mut Vec<u8>,
) -> Result<()> {
    if parent.node.is_leaf() {
        return Ok(());
    }
    let index = parent.node.route(key);
    let Some(child) = parent.children[index].as_deref_mut() else { return Ok(()) };
    tidy_below(child, source, key, shrank, spare)?;
    mend(parent, index, source, shrank, spare)
}

/// Removes or merges child `index` and the children near it, as far as they are sparse.
fn mend(
    parent: &mut Dirty,
    mut index: usize,
    source: &dyn Source,
    shrank: bool,
    spare: &mut Vec<u8>,
) -> Result<()> {
    for _ in 0..MERGES_MAX {
        if matches!(parent.children.get(index), Some(Some(child)) if child.node.is_empty()) {
            remove_child(parent, index, source);
            continue;
        }
        let Some(left) = pair_to_merge(parent, index, source, shrank)? else { break };
        let seam = parent.dirty_child(left, source)?.children.len();
        merge(parent, left, source, spare)?;
        if seam > 0 {
            // Their children have become siblings.
            mend(parent.dirty_child(left, source)?, seam, source, false, spare)?;
        }
        index = left;
    }
    Ok(())
}

/// The first of two children at or near `index` that are better as one.
#[inline(never)]
fn pair_to_merge(
    parent: &Dirty,
    index: usize,
    source: &dyn Source,
    shrank: bool,
) -> Result<Option<usize>> {
    let dirty = parent.children.get(index).and_then(Option::as_ref);
    if let Some(size) = dirty.map(|it| it.node.size()).filter(|&size| shrank && is_sparse(size)) {
        for sibling in [index.wrapping_sub(1), index + 1] {
            let sibling_size = match parent.children.get(sibling) {
                Some(Some(dirty)) => dirty.node.size(),
                Some(None) => load_child(&parent.node, sibling, source)?.size(),
                None => continue,
            };
            if size + sibling_size <= MERGED_MAX {
                return Ok(Some(index.min(sibling)));
            }
        }
    }
    let is_one_block = |index: usize| match parent.children.get(index) {
        Some(Some(dirty)) => dirty.node.blocks() == 1,
        Some(None) => parent.node.pointer(index).is_ok_and(|pointer| pointer.blocks == 1),
        None => false,
    };
    Ok((index.saturating_sub(2)..index + 2).find(|&it| is_one_block(it) && is_one_block(it + 1)))
}

fn remove_child(parent: &mut Dirty, index: usize, source: &dyn Source) {
    parent.children.remove(index);
    parent.node.remove(index);
    parent.node.clear_first_key();
    source.count_dirty(-1);
}

/// Moves all of child `index + 1` into child `index`.
fn merge(parent: &mut Dirty, index: usize, source: &dyn Source, spare: &mut Vec<u8>) -> Result<()> {
    parent.dirty_child(index, source)?;
    parent.dirty_child(index + 1, source)?;
    let [Some(left), Some(right), ..] = &mut parent.children[index..] else {
        return Err(NOT_DIRTY);
    };
    left.node.reserve(right.node.len())?;
    left.children.reserve(right.children.len())?;
    let separator = parent.node.key(index + 1);
    for from in 0..right.node.len() {
        let key = if from == 0 && !right.node.is_leaf() { separator } else { right.node.key(from) };
        let end = left.node.len();
        verify(from > 0 || left.node.find(key) == Err(end), "two nodes overlap")?;
        left.node.insert(end, key, [right.node.value(from), &[]], spare)?;
    }
    right.children.iter_mut().try_for_each(|child| left.children.push(child.take()))?;
    remove_child(parent, index + 1, source);
    Ok(())
}
