//! The images that are fuzzed: small, and with some of every structure.

use crate::acls::{naming, FOREIGN, LOCAL};
use crate::disk::Image;
use crate::host::{self, new_vnode, OWNER};
use sagafs_core::format::{FileType, Role, VnodeId, BLOCK_BYTES, BLOCK_SIZE};
use sagafs_core::sys::hosted::simulate;
use sagafs_core::sys::now;
use sagafs_core::{
    Aggregate, Attributes, FileFlags, NewVnode, OpenFileset, Operation, RenameMode, Result,
    XattrMode,
};
use sagafs_testkit::{FilesetExt, RegistryExt};
use std::sync::LazyLock;

/// The clone in [`TWO_STATES`].
pub const BASE: &[u8] = b"base";

/// "root" and an earlier clone of it, between which there is every kind of step.
pub static TWO_STATES: LazyLock<Image> = LazyLock::new(|| two_states().expect("it can be made"));

/// Enough groups of files that the root fileset has several leaves.
const GROUPS: u8 = 30;

/// The sample has commits to replay.
pub fn image() -> Image {
    simulate(1);
    let disk = host::formatted(64);
    let build = || -> Result<()> {
        let aggregate = Aggregate::open(disk.device(), &Default::default())?;
        aggregate.start_writing()?;
        aggregate.registry.create_fileset(b"other", OWNER)?;
        let root = OpenFileset::open(&aggregate, b"root")?;
        let other = OpenFileset::open(&aggregate, b"other")?;
        for group in 0..GROUPS {
            add_group(&root, group)?;
            // Garbage closes segments, for the cleaner to move.
            drop(root.begin_write(40)?);
        }
        aggregate.checkpoints.clean(1)?;
        add_group(&other, 0)?;
        // Clones with dead lists, and a deletion that is under way.
        for (block, name) in [(2, b"gone"), (3, b"kept")] {
            let clone =
                Operation::Clone { source: b"other", name, role: Role::Clone, replace: false };
            aggregate.registry.administer(&[clone], &mut None)?;
            let old = other.lookup(VnodeId::ROOT, b"Al")?.expect("it was made").vnode;
            other.write(old, block * BLOCK_BYTES, &[5; BLOCK_SIZE])?;
            other.punch(old, block + 5..block + 6)?;
        }
        aggregate.registry.administer(&[Operation::Delete { name: b"gone" }], &mut None)?;
        aggregate.registry.reap_some()?;
        drop(root.begin_write(256)?);
        aggregate.checkpoints.checkpoint()?;
        for (open, group) in [(&root, GROUPS), (&other, 1), (&root, GROUPS + 1)] {
            add_group(open, group)?;
            aggregate.checkpoints.commit()?;
        }
        Ok(())
    };
    build().expect("the sample can be made");
    disk.durable()
}

fn two_states() -> Result<Image> {
    simulate(1);
    let disk = host::formatted(64);
    let aggregate = Aggregate::open(disk.device(), &Default::default())?;
    aggregate.start_writing()?;
    let (open, root) = (OpenFileset::open(&aggregate, b"root")?, VnodeId::ROOT);
    (0..2).try_for_each(|group| add_group(&open, group))?;
    let find = |dir, name: &[u8]| open.lookup(dir, name).map(|it| it.expect("it was made").vnode);
    let (dir, file, cut) = (find(root, b"A")?, find(root, b"Al")?, find(root, b"Bl")?);
    let sized = |size| Attributes { size: Some(size), ..Attributes::default() };
    (10..80).try_for_each(|block| open.write_inline(cut, block, b"x"))?;
    host::truncate_halfway(&open, cut, &sized(BLOCK_BYTES))?;
    assert!(open.status(cut)?.trimming);
    let clone = Operation::Clone { source: b"root", name: BASE, role: Role::Clone, replace: false };
    aggregate.registry.administer(&[clone], &mut None)?;

    open.link(root, b"found", open.orphan_from(root)?.expect("each group has one"), now())?;
    open.rename(root, b"B", dir, b"B", RenameMode::Replace, now())?;
    open.unlink(dir, b"s", now())?;
    open.set_xattr(file, b"user.a", None, XattrMode::Any, now())?;
    open.set_object_acl(file, Some(&naming(2, LOCAL, 0o640)), 0, now())?;
    open.set_initial_acls(dir, [Some(None), None], now())?;
    for (vnode, size) in [(file, 5000), (file, 30_000), (cut, 30_000)] {
        open.set_attributes(vnode, &sized(size))?;
    }
    open.preallocate(file, 5..12)?;
    add_group(&open, 2)?;
    aggregate.stop_writing()?;
    Ok(disk.durable())
}

/// Makes one change of every kind.
pub fn add_group(open: &OpenFileset, group: u8) -> Result<()> {
    let (root, name) = (VnodeId::ROOT, [b'A' + group]);
    let (dir, _) = open.create(root, &name, &new_vnode(FileType::Directory), now())?;
    let acl = naming(1, LOCAL, 0o755);
    open.set_initial_acls(dir, [Some(Some(&acl)); 2], now())?;
    let (file, _) =
        open.create_as(dir, Some(b"f"), &new_vnode(FileType::Regular), Some(LOCAL), now())?;
    open.write(file, 0, &[1; 4 * BLOCK_SIZE])?;
    open.carry(file, 1, &[2; BLOCK_SIZE], 0)?;
    open.write_inline(file, 6, b"tail")?;
    let (size, flags) = (Some(6 * BLOCK_BYTES + 2), Some(FileFlags::NO_DUMP));
    open.set_attributes(file, &Attributes { size, flags, ..Attributes::default() })?;
    open.reflink_some((file, 4), 0, (open, file), 2..4)?;
    open.punch(file, 3..4)?;
    open.preallocate(file, 3..9)?;
    open.set_xattr(file, b"user.a", Some(b"value"), XattrMode::Any, now())?;
    open.link(root, &[name[0], b'l'], file, now())?;
    open.create(dir, b"s", &NewVnode { target: b"f", ..new_vnode(FileType::Symlink) }, now())?;
    open.create_as(dir, Some(b"d"), &new_vnode(FileType::Directory), Some(FOREIGN), now())?;
    let whiteout = RenameMode::Whiteout { owner: OWNER, replace: false };
    open.rename(dir, b"d", root, &[name[0], b'd'], whiteout, now())?;
    let (orphan, _) = open.create(dir, b"o", &new_vnode(FileType::Regular), now())?;
    open.write(orphan, 0, &[3; BLOCK_SIZE])?;
    open.unlink(dir, b"o", now())
}
