// SPDX-License-Identifier: GPL-2.0

//! The reserve of a full aggregate, which changes under a clone draw on.

use crate::preallocation::fill_to_the_brim;
use crate::rig::{filled, Rig, ROOT};
use sagafs_core::format::{Timestamp, VnodeId};
use sagafs_core::sys::now;
use sagafs_core::{Attributes, Error, RenameMode, Result};

const LATER: Timestamp = Timestamp { seconds: 1 << 40, nanoseconds: 1 };

pub fn chmod(rig: &Rig, file: VnodeId) -> Result<()> {
    let change = Attributes { permissions: Some(0o600), ctime: Some(LATER), ..Default::default() };
    rig.open.set_attributes(file, &change)
}

/// A fileset with `count` small files, whose leaves a clone shares.
fn cloned(rig: &Rig, name: &str, count: usize) -> (Rig, Vec<VnodeId>) {
    let fileset = rig.fileset(name);
    let files =
        Vec::from_iter((0..count).map(|it| fileset.put(&it.to_string(), &[1; 3000]).unwrap()));
    fileset.clone_as(&format!("{name}.clone"));
    (fileset, files)
}

/// Returns how many of `files` it could change.
fn use_up_share(rig: &Rig, files: &[VnodeId]) -> usize {
    let refusal = files.iter().map(|&file| chmod(rig, file)).enumerate().find(|it| it.1.is_err());
    let (changed, refusal) = refusal.expect("the share has an end");
    assert_eq!(refusal, Err(Error::NoSpace));
    changed
}

#[test]
fn access_times_copy_shared_leaves_only_while_space_is_plentiful() {
    let rig = Rig::new(64);
    let (reader, files) = cloned(&rig, "reader", 1000);
    assert_eq!(reader.open.set_access_time(files[0], LATER), Ok(true));
    assert_eq!(reader.remount().fileset_at("reader").open.status(files[0]).unwrap().atime, LATER);
    rig.aggregate.start_writing().unwrap();

    let (ballast, space) = (rig.create("ballast").unwrap(), rig.aggregate.space.capacity());
    rig.open.preallocate(ballast, 0..space.free_blocks - space.total_blocks / 5).unwrap();
    let stored = |files: &[VnodeId]| {
        let before = rig.settled().live_blocks;
        let stored =
            files.iter().filter(|&&file| reader.open.set_access_time(file, now()).unwrap());
        (stored.count(), rig.settled().live_blocks - before)
    };
    assert_eq!([stored(&files[..1]), stored(&files[10..])], [(1, 0), (0, 0)]);
    fill_to_the_brim(&rig);
    assert_eq!(stored(&files), (0, 0));
}

#[test]
fn each_fileset_leaves_some_of_the_reserve_to_the_next() {
    let rig = Rig::new(64);
    let filesets = ["a", "b", "c", "d"].map(|name| cloned(&rig, name, 500));
    fill_to_the_brim(&rig);
    for (fileset, files) in filesets {
        assert!(use_up_share(&fileset, &files) > 40);
        // Being closed and opened again gives it no new share.
        let name = String::from_utf8(fileset.open.name().to_vec()).unwrap();
        drop(fileset);
        rig.settled();
        assert_eq!(chmod(&rig.fileset_at(&name), files[499]), Err(Error::NoSpace));
    }
}

#[test]
fn a_removal_that_frees_space_works_when_the_share_is_used_up() {
    type Removal = fn(&Rig, &str) -> Result<()>;
    let removals: [Removal; 4] = [
        |rig, name| {
            let file = rig.find(name).unwrap();
            rig.open.unlink(ROOT, name.as_bytes(), now()).and_then(|()| rig.open.reclaim(file))
        },
        |rig, name| {
            let (file, to) = (rig.find(name).unwrap(), name.as_bytes());
            let from = if name == "new" { b"s" } else { b"t" };
            rig.open.rename(ROOT, from, ROOT, to, RenameMode::Replace, now())?;
            rig.open.reclaim(file)
        },
        |rig, name| {
            let empty = Attributes { size: Some(0), ..Attributes::default() };
            rig.open.set_attributes(rig.find(name).unwrap(), &empty)
        },
        |rig, name| rig.open.punch(rig.find(name).unwrap(), 0..u64::MAX),
    ];
    for remove in removals {
        let rig = Rig::new(64);
        let (fileset, files) = cloned(&rig, "tenant", 2000);
        // One is younger than the clone. Of the other, only the blocks are.
        fileset.put("new", &filled(1, 1)).unwrap();
        fileset.open.write(files[1000], 4096, &filled(1, 40)).unwrap();
        ["s", "t"].iter().for_each(|name| _ = fileset.create(name).unwrap());
        fill_to_the_brim(&rig);
        use_up_share(&fileset, &files[1100..]);
        assert_eq!(fileset.open.unlink(ROOT, b"500", now()), Err(Error::NoSpace));
        assert_eq!(["new", "1000"].map(|name| remove(&fileset, name)), [Ok(()); 2]);
        rig.remount();
    }
}

#[test]
fn statuses_that_grow_cannot_use_up_the_reserve() {
    let rig = Rig::new(64);
    let (grower, other) = (rig.fileset("grower"), rig.fileset("other"));
    let files = Vec::from_iter((0..60_000).map(|it| grower.create(&it.to_string()).unwrap()));
    let database = other.put("database", &filled(1, 100)).unwrap();
    fill_to_the_brim(&rig);
    let [atime, mtime, ctime] = [1, 2, 3].map(|it| Some(Timestamp { seconds: it << 60, ..LATER }));
    let (uid, gid) = (Some(1 << 31), Some(1 << 31));
    let longer = Attributes { atime, mtime, ctime, uid, gid, ..Attributes::default() };
    let grown = files.iter().try_for_each(|&file| grower.open.set_attributes(file, &longer));
    assert_eq!(grown, Err(Error::NoSpace));
    assert_eq!(
        [chmod(&other, database), other.open.write(database, 0, &filled(2, 100))],
        [Ok(()); 2]
    );
    grower.remove("59999");
}
