// SPDX-License-Identifier: GPL-2.0

//! Every way to change a file's data, in a seeded order, on files that a model follows.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use super::layout::data_ranges;
use crate::harness::ioctls::clone_range;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    // In Linux 7.3, ext4 fails it, after zeroing a range past the end of a file.
    case!(small_files).sagafs_only(),
    case!(large_files),
];

const NAMES: [&str; 3] = ["0", "1", "2"];
const ROUNDS: u64 = 4;
const STEPS: usize = 500;

/// Of a few blocks, so that they keep moving into the tree and out of it.
fn small_files(filesystem: &Filesystem) -> Outcome {
    mix(filesystem, 3 * PAGE)
}

fn large_files(filesystem: &Filesystem) -> Outcome {
    mix(filesystem, 100 * PAGE)
}

/// Each round ends in a remount. A clone from the middle of the run must not change.
fn mix(filesystem: &Filesystem, span: usize) -> Outcome {
    let (free, is_sagafs) = (filesystem.free_bytes()?, filesystem.kind == Kind::Sagafs);
    let (mut models, mut cloned) = (NAMES.map(|_| Vec::new()), None);
    NAMES.iter().try_for_each(|name| fs::write(name, ""))?;
    for round in 0..ROUNDS {
        let (mut random, mut history) = (Rng::with_seed(round), Vec::new());
        let files = NAMES.iter().map(open).collect::<Result<Vec<_>, _>>()?;
        for _ in 0..STEPS {
            let index = random.usize(..NAMES.len());
            history.push(step(&mut random, span, is_sagafs, &files, &mut models, index)?);
            // Reading after every step would keep the whole file in the cache.
            if random.u8(..4) == 0 {
                let found = read_data(&files[index])?;
                if found != models[index] {
                    println!("round {round}: {:#?}", &history[history.len().saturating_sub(30)..]);
                    assert_bytes(&found, &models[index]);
                }
            }
        }
        if is_sagafs && round == ROUNDS / 2 - 1 {
            sagafs("clone /mnt root");
            cloned = Some(models.clone());
        }
        let held = |file: &File| file.sync_all().and_then(|()| bytes_held(file));
        let before = files.into_iter().map(|file| held(&file)).collect::<Result<Vec<_>, _>>()?;
        filesystem.remount();
        for ((name, model), before) in NAMES.iter().zip(&models).zip(before) {
            assert_file(name, model);
            assert_eq!(bytes_held(&open(name)?)?, before);
        }
    }
    filesystem.unmount();
    filesystem.fsck();
    filesystem.mount();
    NAMES.iter().try_for_each(fs::remove_file)?;
    if let Some(models) = cloned {
        let backup = Mounted::new(filesystem, "root.backup");
        NAMES.iter().zip(&models).for_each(|(name, model)| assert_file(backup.path(name), model));
        drop(backup);
        sagafs("delete /mnt root.backup --wait");
    }
    filesystem.assert_used(free, 0)
}

/// Reads only what seeking calls data, so a false hole shows too.
fn read_data(file: &File) -> Outcome<Vec<u8>> {
    let mut found = vec![0; file.metadata()?.len() as usize];
    for (start, end) in data_ranges(file)? {
        file.read_exact_at(&mut found[start..end], start as u64)?;
    }
    Ok(found)
}

/// Does one thing to the file `index` and to its model, and says what.
fn step(
    random: &mut Rng,
    span: usize,
    can_share: bool,
    files: &[File],
    models: &mut [Vec<u8>],
    index: usize,
) -> Outcome<String> {
    let other = (index + random.usize(1..files.len())) % files.len();
    let (file, source, source_model) = (&files[index], &files[other], models[other].clone());
    let (size, model) = (models[index].len(), &mut models[index]);
    let operation = random.u8(..14);
    let unit = if operation < 3 || random.bool() { PAGE } else { 1 };
    let [at, from] = [(); 2].map(|()| random.usize(..span) / unit * unit);
    let length = random.usize(1..span / 2).next_multiple_of(unit);
    let (range, bytes) = (at..at + length, pattern(random.u64(..), length));
    let within = at.min(size)..range.end.min(size);
    let name = match operation {
        0 => {
            write_aligned(&open_direct(NAMES[index])?, &bytes, at)?;
            splice_in(model, at, &bytes);
            "direct write"
        }
        1 => {
            assert_bytes(&read_aligned(&open_direct(NAMES[index])?, at, length)?, &model[within]);
            "direct read"
        }
        2 if can_share && from + length <= source_model.len() => {
            clone_range(source, from..from + length, file, at)?;
            splice_in(model, at, &source_model[from..][..length]);
            "reflink"
        }
        3 if from < source_model.len() => {
            let count = copy_range(source, from..from + length, file, at)?;
            assert_eq!(count, length.min(source_model.len() - from));
            splice_in(model, at, &source_model[from..][..count]);
            "copy"
        }
        4 if !within.is_empty() => {
            map_shared(file)?[within.clone()].copy_from_slice(&bytes[..within.len()]);
            splice_in(model, at, &bytes[..within.len()]);
            "store"
        }
        5 => {
            file.set_len(at as u64)?;
            model.resize(at, 0);
            "truncate"
        }
        6 => {
            fallocate(file, PUNCH, range)?;
            model[within].fill(0);
            "punch"
        }
        7 => {
            fallocate(file, ZERO, range)?;
            splice_in(model, at, &vec![0; length]);
            "zero"
        }
        8 => {
            model.resize(size.max(range.end), 0);
            fallocate(file, ALLOCATE, range).map(|()| "allocate")?
        }
        9 => fallocate(file, KEEP_SIZE, range).map(|()| "allocate and keep the size")?,
        10 => evict(file).map(|()| "evict")?,
        _ => {
            file.write_all_at(&bytes, at as u64)?;
            splice_in(model, at, &bytes);
            "write"
        }
    };
    Ok(format!("file {index} of {size} bytes: {name}, {length} at {at} (source {other} at {from})"))
}
