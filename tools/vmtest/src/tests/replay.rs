// SPDX-License-Identifier: GPL-2.0

//! A crash at every flush of a workload, recorded by dm-log-writes.
//!
//! The workload is a series of steps, each of which syncs and then leaves a mark. Whatever state
//! the disk is in, it must hold the tree of the last mark, changed by at most the next step. All
//! along, a deleted file is overwritten at random, so that the cleaner runs and segments are reused.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::harness::*;

pub const TESTS: &[Test] = &[case!(crash_at_every_flush).sagafs_only().on_small_disk()];

/// So small that the workload goes round it, and that each state is quick to write.
const DISK_SIZE: usize = 64 * MIB;
const ORPHAN_SIZE: usize = 24 * MIB;
/// Each round's files have one of these sizes: inline, carried by a commit record, and neither.
const SIZES: [usize; 3] = [700, 3 * PAGE + 100, 40 * PAGE];
/// Of so many flushes, one is also tried with only some of its blocks written.
const TORN_EVERY: usize = 2;

/// Each file's contents. A directory has none.
type Tree = BTreeMap<PathBuf, Option<Vec<u8>>>;

fn read_tree(directory: &Path) -> Outcome<Tree> {
    let mut tree = Tree::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            tree.append(&mut read_tree(&path)?);
            tree.insert(path, None);
        } else {
            tree.insert(path.clone(), Some(fs::read(path)?));
        }
    }
    Ok(tree)
}

#[derive(Clone, Copy, PartialEq)]
enum Effect {
    /// A crash leaves all of the step or none.
    Atomic,
    /// A crash may leave some of the bytes that the step writes.
    Gradual,
}

struct Step {
    effect: Effect,
    result: Tree,
}

struct Workload<'a> {
    mapper: &'a Mapper,
    steps: Vec<Step>,
    orphan: File,
    random: Rng,
}

impl Workload<'_> {
    fn step(&mut self, effect: Effect, work: impl FnOnce() -> std::io::Result<()>) -> Outcome {
        work()?;
        self.mapper.mark(&self.steps.len().to_string());
        self.steps.push(Step { effect, result: read_tree(Path::new("."))? });

        let chunk = pattern(0, 64 * KIB);
        for _ in 0..32 {
            let offset = self.random.usize(..ORPHAN_SIZE / chunk.len()) * chunk.len();
            self.orphan.write_all_at(&chunk, offset as u64)?;
        }
        Ok(self.orphan.sync_data()?)
    }

    fn round(&mut self, size: usize) -> Outcome {
        use Effect::{Atomic, Gradual};
        let directory = &format!("d{size}");
        let [name, new] = &["file", "new"].map(|name| format!("{directory}/{name}"));
        let data = |seed| pattern(seed + size as u64, size);
        let sync = |path: &str| File::open(path)?.sync_all();
        let write = |path: &str, seed, offset: usize| {
            let file = open(path)?;
            file.write_all_at(&data(seed), offset as u64).map(|()| file)
        };
        let resize = |size: usize| open(name)?.set_len(size as u64).and_then(|()| sync(name));

        self.step(Atomic, || fs::create_dir(directory).and_then(|()| sync(".")))?;
        self.step(Gradual, || write(name, 1, 0)?.sync_all())?;
        self.step(Gradual, || write(name, 2, size)?.sync_data())?;
        self.step(Gradual, || write(name, 3, size / 2)?.sync_data())?;
        self.step(Atomic, || resize(size + 1))?;
        self.step(Atomic, || resize(3 * size))?;
        self.step(Gradual, || {
            let mut map = map_shared(&open(name)?)?;
            map[size..2 * size].copy_from_slice(&data(4));
            map.flush()
        })?;
        self.step(Atomic, || fs::hard_link(name, size.to_string()).and_then(|()| sync(".")))?;
        self.step(Gradual, || write(new, 5, 0)?.sync_all())?;
        self.step(Atomic, || fs::rename(new, name).and_then(|()| sync(directory)))?;
        let still_open = open(name)?;
        self.step(Atomic, || fs::remove_file(name).and_then(|()| still_open.sync_all()))?;
        self.step(Gradual, || rustix::fs::syncfs(write(new, 6, 0)?).map_err(Into::into))?;
        self.step(Atomic, || fs::rename(directory, format!("e{size}")).and_then(|()| sync(".")))
    }
}

/// Runs the workload on the small disk, with its log on the large one.
fn record(filesystem: &Filesystem) -> Outcome<Vec<Step>> {
    let target = format!("log-writes {SMALL_DISK} {LARGE_DISK}");
    let mapper = Mapper::create(filesystem, DISK_SIZE, &target);
    mapper.filesystem.mount_with("discard");
    let orphan = open("orphan")?;
    fs::remove_file("orphan")?;
    orphan.write_all_at(&pattern(0, ORPHAN_SIZE), 0)?;
    let mut workload =
        Workload { mapper: &mapper, steps: vec![], orphan, random: Rng::with_seed(1) };
    workload.step(Effect::Atomic, || File::open(".")?.sync_all())?;
    SIZES.into_iter().try_for_each(|size| workload.round(size))?;
    let Workload { steps, orphan, .. } = workload;
    drop(orphan);
    let cleaned = &json("status /mnt")["cleaner"]["segments"];
    assert!(cleaned.as_u64() > Some(0), "the cleaner never ran: {cleaned}");
    mapper.remove();
    Ok(steps)
}

fn is_between(found: &[u8], old: &[u8], new: &[u8]) -> bool {
    let is_either = |(at, byte)| old.get(at) == Some(byte) || new.get(at) == Some(byte);
    (old.len()..=new.len()).contains(&found.len()) && found.iter().enumerate().all(is_either)
}

/// The first path that a crash between `synced` and the end of `next` cannot have left as it is.
fn wrong_path<'a>(found: &'a Tree, synced: &'a Tree, next: &'a Step) -> Option<&'a PathBuf> {
    let is_right = |path| match (found.get(path), synced.get(path), next.result.get(path)) {
        (found, old, _) if found == old => true,
        (Some(Some(found)), old, Some(Some(new))) if next.effect == Effect::Gradual => {
            is_between(found, old.and_then(Option::as_deref).unwrap_or_default(), new)
        }
        _ => false,
    };
    found.keys().chain(synced.keys()).find(|path| *found != next.result && !is_right(*path))
}

/// Checks the state that is on the disk, in which step `done` was the last to be synced.
fn check_state(filesystem: &Filesystem, steps: &[Step], done: usize, state: &str) -> Outcome {
    filesystem.fsck();
    filesystem.mount();
    let found = read_tree(Path::new("."))?;
    let next = steps.get(done + 1).unwrap_or(&steps[done]);
    let wrong = wrong_path(&found, &steps[done].result, next);
    assert_eq!(wrong, None, "{state}, after step {done}");
    let space = rustix::fs::statvfs(".")?;
    let used = (space.f_blocks - space.f_bfree) as usize * PAGE;
    assert!(used < ORPHAN_SIZE / 4, "{state}: {used} bytes are in use, so an orphan is left");
    filesystem.unmount();
    Ok(())
}

fn crash_at_every_flush(filesystem: &Filesystem) -> Outcome {
    filesystem.unmount();
    filesystem.format_part(DISK_SIZE);
    let mut image = read_image(SMALL_DISK, DISK_SIZE)?;
    let steps = record(filesystem)?;
    let log = WriteLog::read(LARGE_DISK)?;
    assert!(log.intervals.len() > steps.len(), "the log has too few flushes");

    let (mut random, mut states, mut done) = (Rng::with_seed(2), 0, 0);
    for (index, interval) in log.intervals.iter().enumerate() {
        // The target's own last mark is not a number.
        done = interval.mark.as_ref().and_then(|mark| mark.parse().ok()).unwrap_or(done);
        write_image(SMALL_DISK, &image)?;
        check_state(filesystem, &steps, done, &format!("at flush {index}"))?;
        states += 1;
        if index % TORN_EVERY == 0 {
            log.replay(interval, &mut image, || random.u8(..4) > 0)?;
            write_image(SMALL_DISK, &image)?;
            check_state(filesystem, &steps, done, &format!("torn after flush {index}"))?;
            // What recovery made of it must be sound too.
            filesystem.fsck();
            states += 1;
        }
        log.replay(interval, &mut image, || true)?;
    }
    assert_eq!(done, steps.len() - 1, "the log lacks the last marks");
    println!("{} steps, {states} crash states", steps.len());
    Ok(())
}
