// SPDX-License-Identifier: GPL-2.0

//! Nobody waits behind someone else's I/O. The device holds each request of one thread in turn, and
//! runs a neighbour meanwhile, for whom it is a failure to meet a lock that is held.

use crate::rig::{filled, Rig, ROOT};
use sagafs_core::format::{Move, MoveList, RenameMode, VnodeId, XattrMode, BLOCK_BYTES};
use sagafs_core::sys::hosted::{wait_for_locks_with, BlockDevice, Device};
use sagafs_core::sys::now;
use sagafs_core::{Aggregate, Attributes, Mapping, OpenFileset, Operation};
use sagafs_sim::disk::{Disk, Request};
use sagafs_sim::host;
use sagafs_testkit::AggregateExt;
use std::io;
use std::sync::{Arc, Mutex};

type Neighbour = Box<dyn FnMut(Request) + Send>;
type Work<'a> = &'a dyn Fn(&Rig);

struct Holding {
    disk: Arc<Disk>,
    /// It is away while it runs, so its own requests pass.
    neighbour: Mutex<Option<Neighbour>>,
}

impl Holding {
    fn hold(&self, request: Request) {
        let Some(mut neighbour) = self.neighbour.lock().unwrap().take() else { return };
        let beside = std::thread::spawn(move || {
            wait_for_locks_with(Some(|| panic!("the neighbour waits for a lock")));
            neighbour(request);
            neighbour
        });
        *self.neighbour.lock().unwrap() = Some(beside.join().unwrap());
    }

    /// Runs `work` with `neighbour` in each of its requests. Returns how many those were.
    fn run(&self, mut neighbour: impl FnMut(Request) + Send + 'static, work: impl FnOnce()) -> u64 {
        let count = Arc::new(Mutex::new(0));
        let counted = count.clone();
        *self.neighbour.lock().unwrap() = Some(Box::new(move |request| {
            *counted.lock().unwrap() += 1;
            neighbour(request)
        }));
        work();
        self.neighbour.lock().unwrap().take();
        let count = *count.lock().unwrap();
        count
    }
}

impl BlockDevice for Holding {
    fn size(&self) -> u64 {
        self.disk.size()
    }
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.hold(Request::Read);
        self.disk.read_at(offset, bytes)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.hold(Request::Write);
        self.disk.write_at(offset, bytes)
    }
    fn flush(&self) -> io::Result<()> {
        self.hold(Request::Flush);
        self.disk.flush()
    }
}

fn mount(disk: Arc<Disk>) -> (Arc<Holding>, Rig) {
    let device = Arc::new(Holding { disk: disk.clone(), neighbour: Mutex::new(None) });
    let aggregate = Aggregate::open(Device::new(device.clone()), &Default::default()).unwrap();
    aggregate.start_writing().unwrap();
    (device, Rig { open: OpenFileset::open(&aggregate, b"root").unwrap(), disk, aggregate })
}

fn name(number: u64) -> String {
    format!("{:0100}", number * 7919 % 1000)
}

/// Many leaves, reflinks, a clone, and garbage for the cleaner.
fn populated() -> Arc<Disk> {
    let rig = Rig::new(256);
    for number in 0..1000 {
        rig.put(&name(number), &filled(1, 3)[..1000 + (number % 2) as usize * 9000]).unwrap();
    }
    let (large, copy) = (rig.put("large", &filled(2, 2000)).unwrap(), rig.create("copy").unwrap());
    rig.open.reflink_some((copy, 0), u64::MAX >> 2, (&rig.open, large), 0..100).unwrap();
    rig.put("garbage", &filled(3, 3000)).unwrap();
    (0..300)
        .for_each(|at| rig.open.punch(rig.find("garbage").unwrap(), at * 10..at * 10 + 7).unwrap());
    rig.clone_as("old");
    rig.fileset("other").put("file", &filled(4, 8)).unwrap();
    rig.fileset("other").put("inline", b"inline").unwrap();
    rig.unmount()
}

#[test]
fn reads_and_writes_go_on_beside_each_request_of_another() {
    let (device, rig) = mount(populated());
    let file = |rig: &Rig, number| rig.find(&name(number)).unwrap();
    let mode = Attributes { permissions: Some(0o600), ..Attributes::default() };
    let clone = |rig: &Rig| rig.clone_as("new");
    let delete = |rig: &Rig| {
        rig.aggregate
            .registry
            .administer(&[Operation::Delete { name: b"old" }], &mut None)
            .unwrap();
        rig.aggregate.registry.finish_deletions().unwrap();
    };
    // Over many leaves: renames to new names, renames over other files, and unlinks.
    let move_all = |rig: &Rig| {
        let mut moves = MoveList::default();
        for number in 700..760 {
            let (from, new, taken) = (name(number), name(number + 200) + "+", name(number + 100));
            let to = [Some(&new), Some(&taken), None][number as usize % 3];
            let to = to.map(|to| (ROOT, to.as_bytes()));
            moves.push(Move { from: (ROOT, from.as_bytes()), to }).unwrap();
        }
        rig.open.move_all(&moves, ROOT, None, now()).unwrap();
    };
    let works: [(&str, Work<'_>); 16] = [
        ("read", &|rig| assert!(rig.get("large") == Ok(filled(2, 2000)))),
        ("stat", &|rig| _ = rig.open.status(file(rig, 100)).unwrap()),
        ("list", &|rig| rig.open.read_dir(ROOT, 0, |_, _| true).unwrap()),
        ("chmod", &|rig| rig.open.set_attributes(file(rig, 200), &mode).unwrap()),
        ("setxattr", &|rig| {
            let value = Some(&[1; 3000][..]);
            rig.open.set_xattr(file(rig, 300), b"user.x", value, XattrMode::Any, now()).unwrap()
        }),
        ("create", &|rig| _ = rig.put("05", &filled(5, 300)).unwrap()),
        ("rename", &|rig| {
            let (from, to) = (name(400), name(500));
            rig.open
                .rename(ROOT, from.as_bytes(), ROOT, to.as_bytes(), RenameMode::Replace, now())
                .unwrap()
        }),
        ("remove", &|rig| (600..700).for_each(|number| rig.remove(&name(number)))),
        ("overwrite", &|rig| {
            rig.open.write(rig.find("copy").unwrap(), 10, &filled(6, 20)).unwrap()
        }),
        ("commit", &|rig| rig.aggregate.checkpoints.commit().unwrap()),
        ("checkpoint", &|rig| rig.aggregate.checkpoints.checkpoint().unwrap()),
        // After the checkpoint no node is dirty, so the whole tree is cold.
        ("atomic commit", &move_all),
        ("clone", &clone),
        ("delete", &delete),
        ("clean", &|rig| assert!(rig.aggregate.checkpoints.clean(4).unwrap() > 0)),
        ("scrub", &|rig| assert_eq!(host::scrub(&rig.aggregate).unwrap(), [])),
    ];
    for (what, work) in works {
        let (same, other) = (rig.clone(), rig.fileset_at("other"));
        let mut turn = 0u64;
        let neighbour = move |_| {
            turn += 1;
            same.open.status(ROOT).unwrap();
            let file = other.find("file").unwrap();
            other.open.set_attributes(file, &mode).unwrap();
            assert_eq!(other.get("inline").unwrap(), b"inline");
            assert!(matches!(other.open.map(file, 7, 1), Ok(Mapping::Stored(_))));
            other.open.write(file, turn % 5 * BLOCK_BYTES, &filled(4, 1)).unwrap();
        };
        rig.aggregate.space.shrink(u64::MAX);
        assert!(device.run(neighbour, || work(&rig)) > 0, "{what} made no request");
    }
    assert_eq!(rig.remount().fileset_at("other").get("file"), Ok(filled(4, 8)));
}

#[test]
fn changes_after_the_cut_are_not_in_the_checkpoint_and_are_replayed_once() {
    let (device, rig) = mount(populated());
    let (large, same) = (rig.find("large").unwrap(), rig.clone());
    (0..1000).step_by(50).for_each(|number| rig.remove(&name(number)));
    rig.aggregate.space.shrink(u64::MAX);
    let mut made = 0;
    let neighbour = move |_| {
        made += 1;
        let copy = same.create(&format!("copy {made}")).unwrap();
        same.open.reflink_some((copy, 0), 1 << 20, (&same.open, large), made..made + 2).unwrap();
        same.remove(&name(made * 2 + 1));
    };
    let made = device.run(neighbour, || rig.aggregate.checkpoints.checkpoint().unwrap());
    host::assert_fsck_clean(&rig.wreck());
    rig.aggregate.checkpoints.commit().unwrap();
    assert!(!rig.records().is_empty(), "the changes are in no record");
    assert_eq!(rig.crash().get(&format!("copy {made}")), Ok(filled(2, 2)));
}

#[test]
fn checkpoints_and_removals_go_on_while_the_cleaner_copies() {
    let (device, rig) = mount(host::formatted(128));
    let (file, blocks) = (rig.put("file", &filled(1, 90 << 8)).unwrap(), 90 << 8);
    (0..blocks / 2).for_each(|pair| rig.open.punch(file, 2 * pair..2 * pair + 1).unwrap());
    rig.put("filler", &filled(2, 16 << 8)).unwrap();
    let (same, punched) = (rig.clone(), Arc::new(Mutex::new(0)));
    let count = punched.clone();
    rig.aggregate.checkpoints.checkpoint().unwrap();
    // The map is in memory, so all that the cleaner reads is its victims.
    let neighbour = move |request| {
        let mut count = count.lock().unwrap();
        if request == Request::Read && *count < 20 {
            same.open.punch(file, *count * 200..(*count + 1) * 200).unwrap();
            same.aggregate.checkpoints.checkpoint().unwrap();
            *count += 1;
        }
    };
    rig.aggregate.space.start_cleaner();
    device.run(neighbour, || rig.aggregate.run_cleaner());
    let (end, rig) = (*punched.lock().unwrap() * 200, rig.remount());
    let report = rig.aggregate.space.report().unwrap();
    assert!(end > 0 && report.statistics.moved_blocks > 0, "{end} {report:?}");
    for block in 0..blocks {
        let byte = u8::from(block >= end && block % 2 == 1);
        assert!(rig.read_block(file, block) == Ok(filled(byte, 1)), "block {block}");
    }
}

#[test]
fn a_commit_is_written_while_the_last_one_flushes() {
    let (device, rig) = mount(host::formatted(64));
    let (same, disk) = (rig.clone(), rig.disk.clone());
    let second = Arc::new(Mutex::new(None));
    let started = second.clone();
    let neighbour = move |request| {
        if request == Request::Flush {
            let (before, same) = (disk.traffic().written_blocks, same.clone());
            let thread = std::thread::spawn(move || {
                same.create("second").and_then(|_| same.aggregate.checkpoints.commit())
            });
            let limit = std::time::Instant::now() + std::time::Duration::from_secs(300);
            while disk.traffic().written_blocks == before {
                assert!(std::time::Instant::now() < limit, "the second commit waits to write");
                std::thread::yield_now();
            }
            started.lock().unwrap().get_or_insert(thread);
        }
    };
    rig.create("first").unwrap();
    let mut once = Some(neighbour);
    let first_flush =
        move |it| once.take_if(|_| it == Request::Flush).into_iter().for_each(|run| run(it));
    device.run(first_flush, || rig.aggregate.checkpoints.commit().unwrap());
    second.lock().unwrap().take().unwrap().join().unwrap().unwrap();
    assert_eq!(rig.crash().find("second"), Some(VnodeId(3)));
}

#[test]
fn a_journal_that_fills_is_committed_before_it_overflows() {
    let rig = Rig::new(4096);
    let (file, generation) = (rig.create("file").unwrap(), rig.superblock().generation);
    for round in 0..100 {
        let value = Some(&[round; 50_000][..]);
        rig.open.set_xattr(file, b"user.x", value, XattrMode::Any, now()).unwrap();
        rig.aggregate.maintain();
    }
    rig.aggregate.checkpoints.commit().unwrap();
    assert_eq!(rig.superblock().generation, generation, "the commit was a checkpoint");
    assert_eq!(rig.crash().open.xattr(file, b"user.x").unwrap()[..], [99; 50_000]);
}
