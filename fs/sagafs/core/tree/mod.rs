//! The one B+tree: byte strings to byte strings, copied on write.
//!
//! A node is either *stored*, and then immutable and shared through the [`Cache`], or *dirty*, and
//! then owned by its parent and changed in place. A change makes its path dirty. [`Tree::seal`]
//! turns the dirty nodes into stored ones. The tree has no lock: readers take `&Tree`, and a
//! [`Batch`] takes `&mut Tree`.
//!
//! Item `i` of an interior node holds the lowest key that child `i` may have. That of item 0 is
//! empty. Leaves do not point to each other, so a scan descends again for each leaf; as every step
//! raises the key, no corrupt tree can make it loop.

mod batch;
mod cache;
mod diff;
mod dismantle;
mod node;
mod reshape;
mod search;

pub use batch::Batch;
pub use cache::Cache;
pub use diff::diff;
pub use dismantle::{dismantle, Dismantled};
pub use node::Node;

use crate::core::format::{verify, NodePointer};
use crate::core::sys::{Boxed, Once, Shared, Vec};
use crate::core::Result;

/// Where a tree's stored nodes come from.
pub trait Source {
    /// Reads and verifies a node.
    fn load(&self, pointer: &NodePointer) -> Result<Shared<Node>>;
    /// The tree is dropping `pointer`. On an error it keeps it.
    fn retire(&self, pointer: &NodePointer) -> Result<()>;
    /// The number of dirty nodes changed.
    fn count_dirty(&self, change: i64);
}

/// Where a tree's dirty nodes go.
pub trait Destination {
    /// Gives `node` a location, from which the source can load it from now on.
    fn save(&mut self, node: &Node) -> Result<NodePointer>;
    /// Hands over the node that was saved last.
    fn saved(&mut self, pointer: &NodePointer, dirty: Boxed<Dirty>);
}

/// A node that has changed since it was stored.
pub struct Dirty {
    pub(crate) node: Node,
    /// One for each item of an interior node. Where one is present, the item's pointer is stale.
    children: Vec<Option<Boxed<Dirty>>>,
}

enum Root {
    Empty,
    /// Every search starts here, so an interior root is kept, and is not taken from the cache.
    Stored(NodePointer, Once<Shared<Node>>),
    Dirty(Boxed<Dirty>),
}

impl Root {
    fn stored(pointer: NodePointer) -> Self {
        Self::Stored(pointer, Once::new())
    }
}

/// An ordered map.
pub struct Tree {
    root: Root,
    scratch: batch::Scratch,
}

impl Tree {
    /// The tree with the given root, or an empty one.
    pub fn new(root: Option<NodePointer>) -> Self {
        Self { root: root.map_or(Root::Empty, Root::stored), scratch: Default::default() }
    }

    /// Saves the dirty nodes, children first, and returns the root. After an error the tree is
    /// whole, with some nodes still dirty.
    pub fn seal(
        &mut self,
        source: &dyn Source,
        destination: &mut dyn Destination,
    ) -> Result<Option<NodePointer>> {
        if let Root::Dirty(dirty) = &mut self.root {
            let pointer = dirty.save(source, destination)?;
            if let Root::Dirty(dirty) = core::mem::replace(&mut self.root, Root::stored(pointer)) {
                source.count_dirty(-1);
                destination.saved(&pointer, dirty);
            }
        }
        self.scratch = Default::default();
        Ok(if let Root::Stored(pointer, _) = self.root { Some(pointer) } else { None })
    }

    /// Replaces each pointer in the root and the dirty nodes for which `resolve` has another.
    pub fn resolve(&mut self, resolve: &dyn Fn(&NodePointer) -> Option<NodePointer>) {
        match &mut self.root {
            Root::Empty => {}
            Root::Stored(pointer, _) => {
                self.root = Root::stored(resolve(pointer).unwrap_or(*pointer))
            }
            Root::Dirty(dirty) => dirty.resolve(resolve),
        }
    }

    /// Drops the dirty nodes unsaved.
    pub fn abandon(self, source: &dyn Source) {
        if let Root::Dirty(dirty) = self.root {
            source.count_dirty(-dirty.count());
        }
    }

    /// Makes the root dirty.
    fn dirty_root<'a>(root: &'a mut Root, source: &dyn Source) -> Result<&'a mut Dirty> {
        match root {
            Root::Empty => *root = Root::Dirty(Dirty::new(Node::empty(0)?, 0, source)?),
            Root::Stored(pointer, kept) => {
                let stored = kept.as_ref().cloned().map_or_else(|| source.load(pointer), Ok)?;
                *root = Root::Dirty(Dirty::replacing(pointer, &stored, source)?)
            }
            Root::Dirty(_) => {}
        }
        match root {
            Root::Dirty(dirty) => Ok(dirty),
            _ => Err(NOT_DIRTY),
        }
    }
}

const NOT_DIRTY: crate::core::Error = crate::core::Error::Corrupt("a dirty node went missing");

impl Dirty {
    /// Wraps `node`, with room for `spare` more children.
    fn new(node: Node, spare: usize, source: &dyn Source) -> Result<Boxed<Self>> {
        let mut children = Vec::new();
        if !node.is_leaf() {
            children.reserve(node.len() + spare)?;
            (0..node.len()).try_for_each(|_| children.push(None))?;
        }
        let dirty = Boxed::new(Self { node, children })?;
        source.count_dirty(1);
        Ok(dirty)
    }

    /// A copy of the stored node, which the caller must put in the place of `pointer`.
    fn replacing(pointer: &NodePointer, stored: &Node, source: &dyn Source) -> Result<Boxed<Self>> {
        let dirty = Self::new(stored.editable_copy()?, 0, source)?;
        source.retire(pointer).inspect_err(|_| source.count_dirty(-1))?;
        Ok(dirty)
    }

    /// The dirty nodes from this one down.
    fn count(&self) -> i64 {
        1 + self.children.iter().flatten().map(|child| child.count()).sum::<i64>()
    }

    /// Makes child `index` dirty.
    fn dirty_child(&mut self, index: usize, source: &dyn Source) -> Result<&mut Dirty> {
        if self.children[index].is_none() {
            let stored = load_child(&self.node, index, source)?;
            let pointer = self.node.pointer(index)?;
            self.children[index] = Some(Self::replacing(&pointer, &stored, source)?);
        }
        self.children[index].as_deref_mut().ok_or(NOT_DIRTY)
    }

    fn save(
        &mut self,
        source: &dyn Source,
        destination: &mut dyn Destination,
    ) -> Result<NodePointer> {
        for (index, slot) in self.children.iter_mut().enumerate() {
            let Some(child) = slot else { continue };
            let pointer = child.save(source, destination)?;
            self.node.set_pointer(index, &pointer);
            if let Some(child) = slot.take() {
                source.count_dirty(-1);
                destination.saved(&pointer, child);
            }
        }
        destination.save(&self.node)
    }

    fn resolve(&mut self, resolve: &dyn Fn(&NodePointer) -> Option<NodePointer>) {
        self.node.resolve_pointers(resolve);
        self.children.iter_mut().flatten().for_each(|child| child.resolve(resolve));
    }
}

fn load_child(parent: &Node, index: usize, source: &dyn Source) -> Result<Shared<Node>> {
    let child = source.load(&parent.pointer(index)?)?;
    verify(child.level() + 1 == parent.level(), "a node is at the wrong level")?;
    Ok(child)
}
