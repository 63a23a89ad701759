//! Planting faults that checksums do not show. Nodes are edited in place, and every pointer above
//! them is made right again. It shares no code with fsck.

use super::Disk;
use sagafs_core::format::{Address, Content, Extent, FilesetRecord, Generation, Item, MapKey};
use sagafs_core::format::{Dead, Shares, Span};
use sagafs_core::format::{NodeHeader, NodePointer, Place, RegistryKey, Run, Segment, SegmentId};
use sagafs_core::format::{Status, Superblock, VnodeId, BLOCK_SIZE, NODE_HEADER};
use sagafs_core::sys::hosted::Device;
use sagafs_core::tree::Node;
use sagafs_core::volume::read_superblock;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tree {
    Map,
    Registry,
    Fileset(&'static str),
    DeadList(&'static str),
}

impl Tree {
    pub const ROOT: Self = Self::Fileset("root");
}

pub struct RawNode {
    pub pointer: NodePointer,
    pub level: u8,
    pub owner: u64,
    pub birth: Generation,
    pub items: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub struct Forge(pub Arc<Disk>);

impl Forge {
    pub fn superblock(&self) -> Superblock {
        read_superblock(&Device::new(self.0.clone()), true).unwrap().superblock.into_inner()
    }

    /// The two places of the newest superblock, or of the one so many slots later.
    pub fn slot(&self, later: u64) -> [Place; 2] {
        let newest = read_superblock(&Device::new(self.0.clone()), true).unwrap().slot;
        Superblock::places((0..later).fold(newest, |slot, _| Superblock::next_slot(slot)))
    }

    /// The places of the checkpoint before an unmount's, which itself is in two slots.
    pub fn slot_before_unmount(&self) -> [Place; 2] {
        let is_older = |[place, _]: &[Place; 2]| {
            Superblock::decode(&self.0.get(*place, 1)).unwrap().generation
                < self.superblock().generation
        };
        [self.slot(1), self.slot(2)].into_iter().find(is_older).unwrap()
    }

    pub fn edit_superblock(&self, edit: impl FnOnce(&mut Superblock)) {
        let mut superblock = self.superblock();
        edit(&mut superblock);
        for place in self.slot(0) {
            self.0.edit(place, 1, |block| superblock.encode(block));
        }
    }

    pub fn runs(&self) -> Vec<Run> {
        let run = |(key, value): (Vec<u8>, Vec<u8>)| match MapKey::decode(&key) {
            Ok(MapKey::Run(last)) => Run::decode(last, &value).ok(),
            _ => None,
        };
        self.items(Tree::Map).filter_map(run).collect()
    }

    /// The run that stores `address`.
    pub fn run(&self, address: Address) -> Run {
        self.runs().into_iter().find(|run| run.last() >= address).unwrap()
    }

    pub fn place(&self, address: Address) -> Place {
        self.run(address).place_of(address.index())
    }

    pub fn segment(&self, id: SegmentId) -> Segment {
        Segment::decode(&self.get(Tree::Map, &MapKey::Segment(id).encode())).unwrap()
    }

    /// The counts of further references, by span.
    pub fn shares(&self) -> BTreeMap<Span, Vec<u32>> {
        let counts = |(key, value): (Vec<u8>, Vec<u8>)| match MapKey::decode(&key) {
            Ok(MapKey::Shares(span)) => Some((span, Shares::decode(&value).ok()?.counts().into())),
            _ => None,
        };
        self.items(Tree::Map).filter_map(counts).collect()
    }

    /// Sets how many references each of `blocks` addresses counts, with the first.
    pub fn set_references(&self, address: Address, blocks: usize, references: u32) {
        let (span, mut shares) = (address.span(), Shares::none().unwrap());
        self.shares().get(&span).inspect(|old| shares.counts_mut().copy_from_slice(old));
        shares.counts_mut()[address.index() as usize..][..blocks].fill(references - 1);
        self.put(Tree::Map, &MapKey::Shares(span).encode(), &shares.encode().unwrap());
    }

    pub fn dead_items(&self, name: &'static str) -> Vec<Dead> {
        let decode = |(key, value): (Vec<u8>, Vec<u8>)| Dead::decode(&key, &value).unwrap();
        self.items(Tree::DeadList(name)).map(decode).collect()
    }

    pub fn record(&self, name: &str) -> FilesetRecord {
        let record = |(key, value): (Vec<u8>, Vec<u8>)| match RegistryKey::decode(&key) {
            Ok(RegistryKey::Record(id)) => FilesetRecord::decode(id, &value).ok(),
            _ => None,
        };
        self.items(Tree::Registry)
            .filter_map(record)
            .find(|at| *at.name == *name.as_bytes())
            .unwrap()
    }

    /// Where the copies of a node start.
    pub fn places(&self, pointer: &NodePointer) -> Vec<Place> {
        match pointer.address() {
            Ok(address) => vec![self.place(address)],
            Err(_) => pointer.places().unwrap().into(),
        }
    }

    /// Zeroes the start of every copy of a node.
    pub fn destroy(&self, pointer: &NodePointer) {
        self.places(pointer).into_iter().for_each(|place| self.0.zero(place));
    }

    pub fn root(&self, tree: Tree) -> NodePointer {
        match tree {
            Tree::Map => self.superblock().map.unwrap(),
            Tree::Registry => self.superblock().registry.unwrap(),
            Tree::Fileset(name) => self.record(name).root.unwrap(),
            Tree::DeadList(name) => self.record(name).dead.unwrap(),
        }
    }

    fn load(&self, pointer: NodePointer) -> RawNode {
        let block = |index| match pointer.address() {
            Ok(address) => self.0.get(self.place(address.plus(index)), 1),
            Err(_) => self.0.get(Place(pointer.location + index), 1),
        };
        let bytes: Vec<u8> = (0..pointer.blocks.into()).map(block).collect::<Vec<_>>().concat();
        let NodeHeader { level, owner, birth, .. } = NodeHeader::decode(&bytes).unwrap().0;
        let node = Node::decode(&bytes, &pointer).unwrap();
        let items =
            (0..node.len()).map(|at| (node.key(at).into(), node.value(at).into())).collect();
        RawNode { pointer, level, owner, birth, items }
    }

    fn store(&self, node: &RawNode) -> NodePointer {
        let mut bytes = vec![0; NODE_HEADER];
        for (key, value) in &node.items {
            let lengths = [key, value].map(|part| (part.len() as u16).to_le_bytes());
            bytes.extend([lengths.as_flattened(), key, value].concat());
        }
        let &RawNode { pointer, level, owner, birth, .. } = node;
        let NodePointer { blocks, location, .. } = pointer;
        assert!(bytes.len() <= usize::from(blocks) * BLOCK_SIZE, "the edit must fit in place");
        bytes.resize(usize::from(blocks) * BLOCK_SIZE, 0);
        let items = node.items.len() as u16;
        let checksum = NodeHeader { level, blocks, items, owner, location, birth }.seal(&mut bytes);
        for (index, block) in (0..).zip(bytes.chunks(BLOCK_SIZE)) {
            for place in self.places(&NodePointer { location: location + index, ..pointer }) {
                let place = if place.0 == pointer.mirror { place.plus(index) } else { place };
                self.0.edit(place, 1, |old| old.copy_from_slice(block));
            }
        }
        NodePointer { checksum, birth, ..pointer }
    }

    /// Every node of a tree, level by level from the root.
    pub fn nodes(&self, tree: Tree) -> Vec<RawNode> {
        let mut nodes = vec![self.load(self.root(tree))];
        let mut next = 0;
        while let Some(parent) = nodes.get(next).filter(|node| node.level > 0) {
            let child = |value: &Vec<u8>| self.load(NodePointer::decode(value).unwrap());
            nodes.extend(parent.items.values().map(child).collect::<Vec<_>>());
            next += 1;
        }
        nodes
    }

    fn items(&self, tree: Tree) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        self.nodes(tree).into_iter().filter(|node| node.level == 0).flat_map(|node| node.items)
    }

    pub fn get(&self, tree: Tree, key: &[u8]) -> Vec<u8> {
        self.items(tree).find(|(other, _)| other == key).unwrap().1
    }

    /// Edits the node at `level` on the path to `key`.
    pub fn edit_node(&self, tree: Tree, level: u8, key: &[u8], edit: impl FnOnce(&mut RawNode)) {
        let mut path = Vec::new();
        let mut node = self.load(self.root(tree));
        while node.level > level {
            let (low, child) = node.items.range(..=key.to_vec()).next_back().unwrap();
            let (low, child) = (low.clone(), self.load(NodePointer::decode(child).unwrap()));
            path.push((low, std::mem::replace(&mut node, child)));
        }
        edit(&mut node);
        let mut pointer = self.store(&node);
        while let Some((low, mut parent)) = path.pop() {
            parent.items.insert(low, NodePointer::encode(Some(&pointer)).to_vec());
            pointer = self.store(&parent);
        }
        match tree {
            Tree::Map => self.edit_superblock(|superblock| superblock.map = Some(pointer)),
            Tree::Registry => {
                self.edit_superblock(|superblock| superblock.registry = Some(pointer))
            }
            Tree::Fileset(name) => self.edit_record(name, |record| record.root = Some(pointer)),
            Tree::DeadList(name) => self.edit_record(name, |record| record.dead = Some(pointer)),
        }
    }

    pub fn put(&self, tree: Tree, key: &[u8], value: &[u8]) {
        self.edit_node(tree, 0, key, |leaf| drop(leaf.items.insert(key.into(), value.into())));
    }

    pub fn remove(&self, tree: Tree, key: &[u8]) {
        self.edit_node(tree, 0, key, |leaf| drop(leaf.items.remove(key).unwrap()));
    }

    pub fn edit_record(&self, name: &str, edit: impl FnOnce(&mut FilesetRecord)) {
        let mut record = self.record(name);
        edit(&mut record);
        self.put(Tree::Registry, &RegistryKey::Record(record.id).encode(), &record.encode());
    }

    /// Changes a segment's item and its place in the queue.
    pub fn edit_segment(&self, id: SegmentId, edit: impl FnOnce(&mut Segment)) {
        let mut segment = self.segment(id);
        self.remove(Tree::Map, &MapKey::Queue(segment, id).encode());
        edit(&mut segment);
        self.put(Tree::Map, &MapKey::Queue(segment, id).encode(), &[]);
        self.put(Tree::Map, &MapKey::Segment(id).encode(), &segment.encode());
    }

    /// Changes a run's live bits, and all that counts them.
    pub fn edit_run(&self, address: Address, edit: impl FnOnce(&mut Run)) {
        let (old, mut run) = (self.run(address), self.run(address));
        edit(&mut run);
        self.put(Tree::Map, &MapKey::Run(run.last()).encode(), &run.encode());
        let recount = |live: &mut u64| *live = *live + run.live.count() - old.live.count();
        self.edit_segment(run.place.segment(), |segment| recount(&mut segment.live));
        self.edit_superblock(|superblock| recount(&mut superblock.live_blocks));
    }

    pub fn edit_status(&self, vnode: VnodeId, edit: impl FnOnce(&mut Status)) {
        let key = Item::Status.key(vnode);
        let mut status = Status::decode(&self.get(Tree::ROOT, &key)).unwrap();
        edit(&mut status);
        self.put(Tree::ROOT, &key, &status.encode());
    }

    /// The address of the extent that ends with block `last`.
    pub fn address(&self, vnode: VnodeId, last: u64) -> Address {
        match Extent::decode(last, &self.get(Tree::ROOT, &Item::Data(last).key(vnode)))
            .unwrap()
            .content
        {
            Content::Blocks { address, .. } => address,
            _ => panic!("the extent has no blocks"),
        }
    }

    pub fn edit_extent(
        &self,
        vnode: VnodeId,
        last: u64,
        edit: impl FnOnce(&mut Address, &mut Generation),
    ) {
        self.replace_extent(vnode, last, |extent| {
            if let Content::Blocks { address, birth, .. } = &mut extent.content {
                edit(address, birth);
            }
        });
    }

    pub fn replace_extent(&self, vnode: VnodeId, last: u64, edit: impl FnOnce(&mut Extent<'_>)) {
        let key = Item::Data(last).key(vnode);
        let value = self.get(Tree::ROOT, &key);
        let mut extent = Extent::decode(last, &value).unwrap();
        edit(&mut extent);
        let (head, tail) = extent.encode();
        self.remove(Tree::ROOT, &key);
        self.put(Tree::ROOT, &Item::Data(extent.end() - 1).key(vnode), &[&head, tail].concat());
    }
}
