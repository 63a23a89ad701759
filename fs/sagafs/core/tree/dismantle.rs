//! Going through a stored tree in order to free it.

use super::{Node, Source};
use crate::core::format::{verify, Generation, Key, NodePointer};
use crate::core::sys::{Shared, Vec};
use crate::core::{Error, Result};

/// What one step came upon.
pub struct Dismantled {
    /// The leaf at the cursor, unless it is shared or cannot be read.
    pub leaf: Option<Shared<Node>>,
    /// The nodes that no later step reads.
    pub finished: Vec<NodePointer>,
    /// Why a node could not be read. What is below it is passed over.
    pub damage: Option<Error>,
}

/// Visits the leaf at `cursor`, and moves the cursor past it; it is left empty after the last.
/// Nodes born up to `floor` are shared, and are passed over with all that is below them.
pub fn dismantle(
    root: NodePointer,
    source: &dyn Source,
    floor: Generation,
    cursor: &mut Key,
) -> Result<Dismantled> {
    let mut step = Dismantled { leaf: None, finished: Vec::new(), damage: None };
    let (mut pointer, mut level, mut limit) = (root, None, Key::new());
    while pointer.birth > floor {
        step.finished.push(pointer)?;
        let loaded = source.load(&pointer).and_then(|node| {
            verify(
                level.is_none_or(|level| level == node.level()),
                "a node is at the wrong level",
            )?;
            Ok(node)
        });
        let node = match loaded {
            Ok(node) => node,
            Err(error) if error.is_damage() => {
                step.damage = Some(error);
                break;
            }
            Err(error) => return Err(error),
        };
        if node.is_leaf() {
            step.leaf = Some(node);
            break;
        }
        let index = node.route(cursor);
        if index + 1 < node.len() {
            // The next step comes down through this node, and so through all above it.
            step.finished.clear();
            limit.set(node.key(index + 1));
        }
        (pointer, level) = (node.pointer(index)?, Some(node.level() - 1));
    }
    *cursor = limit;
    Ok(step)
}
