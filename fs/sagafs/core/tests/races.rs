// SPDX-License-Identifier: GPL-2.0

//! Races of the cleaner and of checkpoints, each brought about at a chosen request or allocation.

use crate::rig::{filled, Rig};
use sagafs_core::format::{Address, Dead, Generation, ITEM_HEADER, NODE_CAPACITY};
use sagafs_core::format::{BLOCK_BYTES, NODE_BLOCKS, SEGMENT_BLOCKS};
use sagafs_core::sys::crc32c;
use sagafs_core::sys::hosted::{fail_allocations, on_sleep, simulate, wait_for_locks_with};
use sagafs_core::sys::hosted::{BlockDevice, Device};
use sagafs_core::{Aggregate, Error, Lifetime, OpenFileset};
use sagafs_sim::disk::{self, Disk, Fault, Image};
use sagafs_sim::host;
use sagafs_testkit::FilesetExt;
use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::mpsc::{channel, Receiver, Sender};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq)]
enum Request {
    NodeRead,
    /// A read of more than a node, from this segment.
    VictimRead(u64),
    Write,
}

type Hook = Box<dyn FnMut(Request)>;
type RigHook = Box<dyn FnMut(&Rig, Request)>;

thread_local! {
    static HOOK: Cell<Option<Hook>> = const { Cell::new(None) };
    /// A background thread's ends of the channels of [`start_cleaner`].
    static TURNS: RefCell<Option<(Sender<()>, Receiver<()>)>> = const { RefCell::new(None) };
}

/// Runs `work`, with `hook` before each request of this thread but the hook's own.
fn with_hook<T>(hook: impl FnMut(Request) + 'static, work: impl FnOnce() -> T) -> T {
    HOOK.set(Some(Box::new(hook)));
    let result = work();
    HOOK.set(None);
    result
}

fn call_hook(request: Request) {
    if let Some(mut hook) = HOOK.take() {
        hook(request);
        HOOK.set(Some(hook));
    }
}

struct Hooked(Arc<Disk>);

impl BlockDevice for Hooked {
    fn size(&self) -> u64 {
        self.0.size()
    }
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        call_hook(match bytes.len() as u64 > NODE_BLOCKS * BLOCK_BYTES {
            true => Request::VictimRead(offset / BLOCK_BYTES / SEGMENT_BLOCKS),
            false => Request::NodeRead,
        });
        self.0.read_at(offset, bytes)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        call_hook(Request::Write);
        self.0.write_at(offset, bytes)
    }
    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }
}

fn mount(image: &Image) -> Rig {
    simulate(1);
    let disk = Disk::new(image.clone());
    let device = Device::new(Arc::new(Hooked(disk.clone())));
    let aggregate = Aggregate::open(device, &Default::default()).unwrap();
    aggregate.start_writing().unwrap();
    Rig { open: OpenFileset::open(&aggregate, b"root").unwrap(), disk, aggregate }
}

fn checkpoint(rig: &Rig) {
    rig.aggregate.checkpoints.checkpoint().unwrap();
}

/// A disk with a file of ones, from each of whose `segments` the first `dead` blocks are punched.
fn with_garbage(mebibytes: u64, segments: u64, dead: u64) -> Image {
    let rig = Rig::new(mebibytes);
    let (file, ones) = (rig.create("file").unwrap(), filled(1, SEGMENT_BLOCKS as usize));
    for first in (0..segments).map(|segment| segment * SEGMENT_BLOCKS) {
        rig.open.write(file, first * BLOCK_BYTES, &ones).unwrap();
        rig.open.punch(file, first..first + dead).unwrap();
    }
    rig.unmount().durable()
}

/// Appends a quarter of a segment of twos to the file "new". Returns the segment that took it.
fn append(rig: &Rig) -> u64 {
    let file = rig.find("new").unwrap();
    let size = rig.open.status(file).unwrap().size;
    rig.open.write(file, size, &filled(2, SEGMENT_BLOCKS as usize / 4)).unwrap();
    rig.place_of(file, size / BLOCK_BYTES) / SEGMENT_BLOCKS
}

#[test]
fn a_victim_that_is_freed_and_opened_again_before_it_is_pinned_keeps_its_new_data() {
    const SEGMENTS: u64 = 440;
    // So many segments give the map several leaves.
    let image = with_garbage(512, SEGMENTS, SEGMENT_BLOCKS / 2);
    // The cache is emptied at each request, so each search of the map reads a node with no lock
    // held.
    let clean = |mut hook: RigHook| {
        let rig = mount(&image);
        rig.create("new").unwrap();
        checkpoint(&rig);
        checkpoint(&rig);
        rig.aggregate.space.shrink(u64::MAX);
        rig.aggregate.space.start_cleaner();
        let same = rig.clone();
        let hook = move |request| {
            hook(&same, request);
            same.aggregate.space.shrink(u64::MAX);
        };
        with_hook(hook, || rig.aggregate.run_cleaner());
        rig
    };

    // A rehearsal finds the first victim. The request before its read is made to pin the victims.
    let requests = Rc::new(RefCell::new(Vec::new()));
    let noted = requests.clone();
    clean(Box::new(move |_, request| noted.borrow_mut().push(request)));
    let first_victim = requests.take().into_iter().enumerate().find_map(|it| match it {
        (index, Request::VictimRead(segment)) => Some((index - 1, segment)),
        _ => None,
    });
    let (pinning, victim) = first_victim.expect("the cleaner has found no victim");
    assert!(pinning > 0, "the only read of the map comes before a victim is chosen");

    let (mut count, is_closed) = (0, Rc::new(Cell::new(false)));
    let closed = is_closed.clone();
    let rig = clean(Box::new(move |rig, request| {
        if count == pinning {
            let file = rig.find("file").unwrap();
            let mut ends = (1..=SEGMENTS).map(|segment| segment * SEGMENT_BLOCKS);
            let end = ends.find(|end| rig.place_of(file, end - 1) / SEGMENT_BLOCKS == victim);
            rig.open.punch(file, end.map(|end| end - SEGMENT_BLOCKS..end).unwrap()).unwrap();
            checkpoint(rig);
            assert!((0..40).any(|_| append(rig) == victim), "the victim is not opened again");
            checkpoint(rig);
        } else if count > pinning && request == Request::Write && !closed.replace(true) {
            // The cleaner has read its victims. The segment gains blocks, and is closed.
            assert_eq!([append(rig), append(rig), append(rig)], [victim; 3]);
            checkpoint(rig);
        }
        count += 1;
    }));
    assert!(is_closed.get(), "the cleaner has written nothing");
    let is_intact = |rig: &Rig| rig.get("new").map(|bytes| bytes.iter().all(|&byte| byte == 2));
    assert_eq!(is_intact(&rig), Ok(true));
    assert_eq!(is_intact(&rig.remount()), Ok(true));
}

/// Stops a background thread until its next turn.
fn end_turn() {
    TURNS.with_borrow(|turns| {
        let (ended, begun) = turns.as_ref().unwrap();
        ended.send(()).unwrap();
        begun.recv().unwrap();
    });
}

/// Runs the background cleaner on a thread until it is about to read its first victim. Each call of
/// the result runs it until it waits for a lock, and says whether it has more to do.
fn start_cleaner(rig: &Rig) -> impl Fn() -> bool {
    let ((begin, begun), (end, ended)) = (channel(), channel());
    let aggregate = rig.aggregate.clone();
    let thread = Cell::new(Some(std::thread::spawn(move || {
        simulate(2);
        TURNS.set(Some((end, begun)));
        wait_for_locks_with(Some(end_turn));
        let mut is_first = true;
        let hook = move |request| {
            if matches!(request, Request::VictimRead(_)) && std::mem::take(&mut is_first) {
                end_turn();
            }
        };
        aggregate.space.start_cleaner();
        with_hook(hook, || aggregate.run_cleaner());
        TURNS.set(None);
    })));
    ended.recv().expect("the background cleaner has found no victim");
    move || {
        let goes_on = begin.send(()).is_ok() && ended.recv().is_ok();
        if !goes_on {
            thread.take().into_iter().for_each(|thread| thread.join().unwrap());
        }
        goes_on
    }
}

/// How many clean segments there are beyond those that a checkpoint needs.
fn room(rig: &Rig) -> i64 {
    /// The clean segments that writers leave for the cleaner, on a small disk.
    const CLEANING_FLOOR: u64 = 4;
    let space = &rig.aggregate.space;
    (space.clean_segments().0 + CLEANING_FLOOR) as i64 - space.room_threshold() as i64
}

/// Has a writer clean for itself. The `nth` time that it reads a victim with a [`room`] of one, the
/// background cleaner places its own survivors. Returns the room once the writer has done so too.
fn room_after_both_cleaners(image: &Image, nth: u64) -> Option<i64> {
    let rig = mount(image);
    rig.create("new").unwrap();
    while !rig.aggregate.space.is_short_of_room() {
        append(&rig);
    }
    let cleaner = Rc::new(start_cleaner(&rig));
    let (same, beside, in_sleep) = (rig.clone(), cleaner.clone(), cleaner.clone());
    on_sleep(Box::new(move || _ = in_sleep()));

    let room_left = Rc::new(Cell::new(None));
    let (left, mut count) = (room_left.clone(), 0);
    let hook = move |request| match request {
        Request::VictimRead(_) if room(&same) == 1 => {
            count += 1;
            if count == nth {
                beside();
            }
        }
        Request::Write if count == nth => left.set(left.get().or(Some(room(&same)))),
        _ => {}
    };
    with_hook(hook, || (0..4).for_each(|_| _ = append(&rig)));
    while cleaner() {}

    let rig = rig.remount();
    assert!(rig.get("new").unwrap().iter().all(|&byte| byte == 2));
    assert_eq!(host::scrub(&rig.aggregate), Ok(Vec::new()));
    room_left.get()
}

#[test]
fn two_cleaners_leave_a_checkpoint_the_segments_that_it_needs() {
    let image = with_garbage(128, 92, SEGMENT_BLOCKS / 4);
    // Whether each cleaner needs a new segment depends on how full the survivors' head is.
    let rooms = [1, 2, 3].map(|nth| room_after_both_cleaners(&image, nth));
    assert_eq!(rooms.iter().flatten().min(), Some(&0), "{rooms:?}");
}

#[test]
fn a_writer_that_finds_no_room_waits_for_a_write_that_began_while_it_cleaned() {
    let rig = mount(&host::formatted(64).durable());
    let (file, mut end) = (rig.create("file").unwrap(), 0);
    drop(rig.open.begin_write_for(Lifetime::Long, 1).unwrap());
    // Writes that reserve nothing can take the margin too, and so leave the cleaner no garbage.
    let checksums = [crc32c(&filled(1, 1)); SEGMENT_BLOCKS as usize];
    while let Ok(placement) = rig.open.begin_write(SEGMENT_BLOCKS) {
        let (place, first, blocks) = (placement.place().0, end, placement.blocks());
        end += blocks;
        rig.disk.fill(place..place + blocks, 1);
        let checksums = &checksums[..blocks as usize];
        rig.open.finish_write(placement, file, first, checksums, end * BLOCK_BYTES).unwrap();
    }
    assert_eq!(rig.open.begin_write(1).err(), Some(Error::NoSpace));
    // The writer below will have a checkpoint to write.
    rig.open.punch(file, 0..1).unwrap();

    let in_flight = Rc::new(RefCell::new(None));
    let (same, begun) = (rig.clone(), in_flight.clone());
    let hook = move |_| {
        let begin = || same.open.try_begin_write(Lifetime::Long, 1).unwrap().unwrap();
        begun.borrow_mut().get_or_insert_with(begin);
    };
    let same = rig.clone();
    on_sleep(Box::new(move || {
        HOOK.set(None);
        drop(in_flight.take().expect("the writer sleeps with no write in flight"));
        same.open.punch(file, 0..8 * SEGMENT_BLOCKS).unwrap();
    }));
    assert_eq!(with_hook(hook, || rig.open.begin_write(1)).err(), None);
}

/// A cut that can do without a node has the loader read it afterwards. If the cut then fails for
/// want of memory, it must not be repeated: it has taken the ledger, and would take an empty one.
#[test]
fn a_cut_that_fails_after_missing_a_node_loses_no_births() {
    let dead = Dead { birth: Generation(3), address: Address(1000), blocks: 1, bytes: BLOCK_BYTES };
    let per_leaf = (NODE_CAPACITY / (ITEM_HEADER + dead.key().len() + dead.encode().len())) as u64;
    // The dead list ends in two full leaves and a sparse one, as its keys arrive in order: the
    // first checkpoint gives the fileset's nodes lower addresses than the file's blocks.
    let (rig, items) = (Rig::new(128), 3 * per_leaf + per_leaf / 8);
    let file = rig.create("file").unwrap();
    checkpoint(&rig);
    rig.open.write(file, 0, &filled(1, 2 * items as usize)).unwrap();
    rig.clone_as("old");
    (0..items).for_each(|item| rig.open.punch(file, 2 * item..2 * item + 1).unwrap());
    let image = rig.unmount().durable();

    let (mut failures, mut successes_in_a_row) = (0, 0);
    for allocation in 0.. {
        let rig = mount(&image);
        // The dead list cannot be read during the punches, so their items are left for the cut. It
        // adds one to the sparse leaf, splits a full one, and undoes both for want of the first
        // leaf. Its next try succeeds, but misses the last full leaf, which the sparse one might
        // merge with.
        let blocks = [items - 1, per_leaf + per_leaf / 2, per_leaf / 2].map(|item| 2 * item + 1);
        blocks.iter().for_each(|&block| _ = rig.place_of(file, block));
        rig.disk.inject(Fault::Passing(disk::Request::Read, 0..u64::MAX));
        blocks.iter().for_each(|&block| rig.open.punch(file, block..block + 1).unwrap());
        rig.disk.heal();

        fail_allocations(allocation..allocation + 1);
        let outcome = rig.aggregate.checkpoints.checkpoint();
        fail_allocations(0..0);
        assert!(matches!(outcome, Ok(()) | Err(Error::NoMemory)), "{allocation}: {outcome:?}");
        host::assert_fsck_clean(&rig.unmount());
        failures += u64::from(outcome.is_err());
        successes_in_a_row = if outcome.is_ok() { successes_in_a_row + 1 } else { 0 };
        if successes_in_a_row == 20 {
            break;
        }
    }
    assert!(failures > 0);
}
