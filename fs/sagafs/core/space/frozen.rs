// SPDX-License-Identifier: GPL-2.0

//! Nodes that a checkpoint has taken from their trees, and has yet to encode.
//!
//! Freezing a node gives it its location, and does nothing that depends on its size. Its checksum is
//! not known yet, so its pointer is *provisional*: it has the node's index in this list in place of
//! the checksum. Writers treat it as any stored node. Once the nodes are encoded, each tree resolves
//! its provisional pointers, and the list is cleared.

use super::heads::Addresses;
use super::{ledger, Head, Space};
use crate::core::format::{Address, FilesetId, Generation, NodePointer, Place};
use crate::core::sys::{self, Boxed, Buffer, Mutex, Rank, RwLock, Shared, Vec};
use crate::core::tree::{Destination, Dirty, Node};
use crate::core::volume::{Lease, Queue};
use crate::core::{Error, Result};
use core::ops::DerefMut;

const NOT_FROZEN: Error = Error::Corrupt("a frozen node went missing");

/// Only the holder of the upkeep changes it.
pub(super) struct Frozen {
    /// Children come before their parents.
    list: RwLock<Vec<Entry>>,
    head: Mutex<NodeHead>,
}

struct Entry {
    provisional: NodePointer,
    owner: FilesetId,
    /// Until it is encoded.
    node: Option<Boxed<Dirty>>,
    /// From then on.
    checksum: u32,
}

/// Where the nodes of filesets go. A span gets its segment only when its first node is encoded.
#[derive(Default)]
struct NodeHead {
    /// The address of the next node that is frozen, unless that takes a new span.
    next: Option<Address>,
    /// Where the next node that is encoded goes.
    open: Option<Head>,
}

/// What a provisional pointer leads to.
pub(super) enum Found {
    Node(Shared<Node>),
    Encoded(NodePointer),
}

impl Frozen {
    pub fn new() -> Result<Self> {
        let head = Mutex::new(Rank::NodeHead, NodeHead::default())?;
        Ok(Self { list: RwLock::new(Rank::Frozen, Vec::new())?, head })
    }
}

fn entry_of<'a>(list: &'a [Entry], pointer: &NodePointer) -> Option<&'a Entry> {
    list.get(pointer.checksum as usize).filter(|entry| entry.provisional == *pointer)
}

fn resolve_in(list: &[Entry], pointer: &NodePointer) -> Option<NodePointer> {
    let encoded = entry_of(list, pointer).filter(|entry| entry.node.is_none())?;
    Some(NodePointer { checksum: encoded.checksum, ..*pointer })
}

/// Freezes the nodes of one fileset's tree. Writers wait meanwhile, so it takes its locks once for
/// each span, and not for each node.
struct Freezer<'a, H, L, E> {
    space: &'a Space,
    owner: FilesetId,
    head: H,
    /// The list and the ledger.
    locked: Option<(L, E)>,
    lock: fn(&'a Space) -> (L, E),
}

impl<H, L, E> Destination for Freezer<'_, H, L, E>
where
    H: DerefMut<Target = NodeHead>,
    L: DerefMut<Target = Vec<Entry>>,
    E: DerefMut<Target = Vec<ledger::Entry>>,
{
    fn save(&mut self, node: &Node) -> Result<NodePointer> {
        let (space, head, blocks) = (self.space, &mut *self.head, node.blocks());
        let has_failed = head.open.as_ref().is_some_and(|open| open.room() == 0);
        let (address, is_new) = match head.next.filter(|next| next.holds(blocks)) {
            Some(next) if !has_failed || space.usage.unopened_spans.get() > 0 => (next, false),
            _ => {
                self.locked = None;
                (space.new_span().address(0), true)
            }
        };
        let (list, ledger) = self.locked.get_or_insert_with(|| (self.lock)(space));
        let pointer = provisional_in(list, node, [address.0, 0], space.generation())?;
        space.enter_in(ledger, ledger::Entry { address, blocks: blocks as u16, born: true })?;
        if is_new {
            space.usage.unopened_spans.add(1);
        }
        head.next = Some(address.plus(blocks)).filter(|next| next.span() == address.span());
        Ok(pointer)
    }

    fn saved(&mut self, pointer: &NodePointer, node: Boxed<Dirty>) {
        if let Some((list, _)) = &mut self.locked {
            keep_in(list, pointer, self.owner, node);
        }
    }
}

/// The pointer of the next node that `list` keeps, for which it makes room.
fn provisional_in(
    list: &mut Vec<Entry>,
    node: &Node,
    [location, mirror]: [u64; 2],
    birth: Generation,
) -> Result<NodePointer> {
    list.reserve(1)?;
    let (checksum, blocks) = (list.len() as u32, node.blocks() as u8);
    Ok(NodePointer { location, mirror, birth, checksum, blocks })
}

fn keep_in(list: &mut Vec<Entry>, pointer: &NodePointer, owner: FilesetId, node: Boxed<Dirty>) {
    // `provisional_in` has made room.
    let _ = list.push(Entry { provisional: *pointer, owner, node: Some(node), checksum: 0 });
}

impl Space {
    /// Where the dirty nodes of `owner` go. No node can be loaded while the result exists.
    pub fn freezer<'a>(&'a self, owner: FilesetId) -> impl Destination + 'a {
        let head = self.frozen.head.lock();
        let lock = |space: &'a Self| (space.frozen.list.write(), space.ledger.lock());
        Freezer { space: self, owner, head, locked: None, lock }
    }

    /// Grows the list beforehand for the nodes that are dirty now, and some more.
    pub(super) fn make_room_to_freeze(&self) {
        let dirty = self.usage.dirty_nodes.get() as usize;
        // Without the memory, the cut asks for less at a time.
        let _ = self.frozen.list.write().reserve(dirty + dirty / 4);
    }

    pub(super) fn provisional(&self, node: &Node, locations: [u64; 2]) -> Result<NodePointer> {
        provisional_in(&mut self.frozen.list.write(), node, locations, self.generation())
    }

    pub(super) fn keep_frozen(&self, pointer: &NodePointer, owner: FilesetId, node: Boxed<Dirty>) {
        keep_in(&mut self.frozen.list.write(), pointer, owner, node);
    }

    /// Looks `pointer` up, in case it is provisional.
    pub(super) fn find_frozen(&self, pointer: &NodePointer) -> Result<Option<Found>> {
        let list = self.frozen.list.read();
        let Some(dirty) = entry_of(&list, pointer).and_then(|entry| entry.node.as_ref()) else {
            return Ok(resolve_in(&list, pointer).map(Found::Encoded));
        };
        let copy = Shared::new(dirty.node.editable_copy()?)?;
        self.cache.insert(pointer, copy.clone());
        Ok(Some(Found::Node(copy)))
    }

    /// Whether `pointer` is provisional.
    pub(super) fn is_frozen(&self, pointer: &NodePointer) -> bool {
        entry_of(&self.frozen.list.read(), pointer).is_some()
    }

    /// The real pointer, if `pointer` is provisional and its node is encoded.
    pub fn resolve(&self, pointer: &NodePointer) -> Option<NodePointer> {
        resolve_in(&self.frozen.list.read(), pointer)
    }

    /// Like [`Self::resolve`], for the root of a tree. Any other root stays as it is.
    pub fn resolve_root(&self, root: Option<NodePointer>) -> Option<NodePointer> {
        root.map(|root| self.resolve(&root).unwrap_or(root))
    }

    /// Encodes and stages all frozen nodes. After an error, the next call goes on.
    pub fn encode_frozen(&self) -> Result<()> {
        let mut head = self.frozen.head.lock();
        let list = self.frozen.list.read();
        let waiting = list.partition_point(|entry| entry.node.is_none())..list.len();
        drop(list);
        for index in waiting {
            self.encode_entry(&mut head, index)?;
            sys::relax();
        }
        Ok(())
    }

    #[inline(never)]
    fn encode_entry(&self, head: &mut NodeHead, index: usize) -> Result<()> {
        let mut list = self.frozen.list.write();
        let (earlier, rest) = list.split_at_mut(index);
        let Some(Entry { provisional, owner, node: Some(dirty), .. }) = rest.first_mut() else {
            return Err(NOT_FROZEN);
        };
        let node = &mut dirty.node;
        node.resolve_pointers(&|child| resolve_in(earlier, child));
        node.verify()?;
        let (provisional, mut buffer) = (*provisional, Buffer::zeroed(node.blocks() as usize)?);
        let locations = [provisional.location, provisional.mirror];
        let pointer = node.encode(&mut buffer, owner.0, locations, provisional.birth);
        drop(list);

        let (staging, buffer) = (&self.volume.staging, Shared::new(buffer)?);
        if pointer.mirror == 0 {
            let (place, lease) = self.place_of(head, pointer.address()?)?;
            staging.add(Queue::Checkpoint, place, buffer, Some(lease))?;
        } else {
            for place in pointer.places()? {
                staging.add(Queue::Checkpoint, place, buffer.clone(), None)?;
            }
        }

        let mut list = self.frozen.list.write();
        let entry = list.get_mut(index).ok_or(NOT_FROZEN)?;
        entry.checksum = pointer.checksum;
        self.cache.forget(&provisional);
        // The cache can do without it.
        if let Some(Ok(node)) = entry.node.take().map(|it| Shared::new(it.into_inner().node)) {
            self.cache.insert(&pointer, node);
        }
        Ok(())
    }

    fn place_of(&self, head: &mut NodeHead, address: Address) -> Result<(Place, Lease)> {
        let open = match head.open.take_if(|open| open.span() == address.span()) {
            Some(open) => open,
            None => {
                let open = self.open_head(Addresses::Of(address.span()))?;
                self.usage.unopened_spans.change(-1);
                self.ask_for_cleaning();
                open
            }
        };
        let open = head.open.insert(open);
        Ok((open.segment().place(address.index()), open.lease()))
    }

    /// Lets go of the segment that nodes go to: in any case, or if it takes no more. All frozen
    /// nodes are encoded.
    pub(super) fn drop_node_head(&self, in_any_case: bool) {
        let mut head = self.frozen.head.lock();
        if in_any_case || head.next.is_none() || head.open.as_ref().is_some_and(|it| it.room() == 0)
        {
            *head = NodeHead::default();
        }
    }

    /// Clears the list. No tree has a provisional pointer left.
    pub(super) fn forget_frozen(&self) {
        *self.frozen.list.write() = Vec::new();
    }
}
