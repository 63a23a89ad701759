//! Where the catalog is written after a mount.

use crate::rig::Rig;
use sagafs_core::format::{Generation, Place};
use sagafs_core::registry::{Operation, OPERATIONS_MAX};
use sagafs_core::sys::{Buffer, Write};
use sagafs_core::tree::Node;
use sagafs_core::volume::write_all_slots;
use sagafs_sim::host::{assert_fsck_clean, OWNER};

/// The blocks written in mounting, making a fileset and unmounting, 40 times.
fn cost_of_mounts_among(filesets: usize) -> u64 {
    let rig = Rig::new(256);
    let names: Vec<_> = (0..filesets).map(|number| format!("old{number}")).collect();
    for names in names.chunks(OPERATIONS_MAX) {
        let creates =
            names.iter().map(|name| Operation::Create { name: name.as_bytes(), owner: OWNER });
        rig.aggregate.registry.administer(&creates.collect::<Vec<_>>(), &mut None).unwrap();
    }
    let (mut disk, mut written) = (rig.unmount(), 0);
    for number in 0..40 {
        let rig = Rig::mount(disk).fileset(&format!("new{number}"));
        disk = rig.unmount();
        written += rig.disk.traffic().written_blocks;
    }
    assert_fsck_clean(&disk);
    written
}

#[test]
fn mounting_among_many_filesets_does_not_rewrite_the_registry() {
    let (few, many) = (cost_of_mounts_among(10), cost_of_mounts_among(10_000));
    assert!(many < 3 * few, "{many} blocks against {few}");
}

#[test]
fn a_node_that_lies_beyond_the_newest_root_is_not_overwritten() {
    let rig = Rig::new(64);
    rig.put("file", b"content").unwrap();
    let disk = rig.unmount();
    let (device, mut superblock) = (disk.device(), rig.superblock());
    let (map, registry) = (superblock.map.unwrap(), superblock.registry.unwrap());
    let blocks = 0..usize::from(registry.blocks);
    let read = |at: u64| {
        let mut buffer = Buffer::zeroed(blocks.len()).unwrap();
        device.read(Place(at), &mut buffer, blocks.clone()).unwrap();
        buffer
    };
    let node = Node::decode(&read(registry.location), &registry).unwrap();
    let places = [map.location, map.mirror].map(|at| at + u64::from(map.blocks));
    let buffer = &mut Buffer::zeroed(blocks.len()).unwrap();
    superblock.registry = Some(node.encode(buffer, 0, places, Generation(map.birth.0 - 1)));
    let write = |at| Write::new(Place(at), buffer, blocks.clone());
    device.write(&mut places.map(write));
    write_all_slots(&device, Some(&superblock)).unwrap();

    let rig = Rig::mount(disk);
    assert!(places.iter().all(|&at| read(at)[..] == buffer[..]));
    assert_eq!(rig.remount().get("file").unwrap(), b"content");
}
