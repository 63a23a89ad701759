// SPDX-License-Identifier: GPL-2.0

//! What one fileset's dirty data, writeback and reads may cost itself and the others.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::fs::{fadvise, statvfs, syncfs, Advice};

use super::*;
use crate::harness::ioctls::{clone_file, clone_range};

pub const TESTS: &[Test] = &[
    case!(dirty_overwrites_count_for_nothing).sagafs_only(),
    case!(a_small_file_can_be_overwritten_at_the_quota).sagafs_only(),
    case!(a_mapping_can_overwrite_beside_holes_at_the_quota).sagafs_only(),
    case!(overwrites_survive_clones_and_reflinks).sagafs_only().on_small_disk(),
    case!(a_throttled_writer_holds_up_no_other).sagafs_only().on_small_disk().stock_kernel_only(),
    case!(reading_a_full_disk_fails_nothing).sagafs_only().on_small_disk(),
    case!(reflinks_of_inline_data_are_charged_as_blocks).sagafs_only(),
];

/// The nodes that a few changes make dirty.
const SOME_NODES: usize = 256 * KIB;

fn free(path: &str) -> Outcome<usize> {
    Ok(statvfs(path)?.f_bfree as usize * PAGE)
}

/// Preallocates all but `left` bytes of the aggregate.
fn leave(filesystem: &Filesystem, left: usize) -> Outcome {
    filesystem.free_bytes()?;
    let available = statvfs(".")?.f_bavail as usize * PAGE;
    Ok(fallocate(&open("ballast")?, ALLOCATE, 0..available - left)?)
}

fn dirty_overwrites_count_for_nothing(filesystem: &Filesystem) -> Outcome {
    const SIZE: usize = 2 * MIB;
    let home = create(filesystem, "home", "--quota 20M");
    let data = pattern(1, SIZE);
    let cloned = synced(home.path("cloned"), &data)?;
    sagafs("clone /mnt home");
    sagafs("set /mnt home write-delay=600");
    let [written, mapped] = ["written", "mapped"].map(|name| synced(home.path(name), &data));
    let (written, mapped, new) = (written?, mapped?, open(home.path("new"))?);
    fallocate(&open(home.path("ahead"))?, KEEP_SIZE, 0..SIZE)?;
    // The inode that is loaded again must know of the space past its end.
    drop_caches()?;
    let ahead = open(home.path("ahead"))?;

    let in_pieces = |file: &File| {
        let mut pieces = data.chunks(5000).enumerate();
        pieces.try_for_each(|(index, piece)| file.write_all_at(piece, index as u64 * 5000))
    };
    let assert_costs = |what: &str, quota: usize, space: usize, write: &dyn Fn() -> Outcome| {
        let before = [free(&home.0)?, free(".")?];
        write()?;
        assert_eq!(before[0] - free(&home.0)?, quota, "{what}");
        let taken = before[1].saturating_sub(free(".")?);
        assert!(taken.abs_diff(space) < SOME_NODES, "{what} takes {taken} bytes");
        Outcome::Ok(())
    };
    assert_costs("write", 0, 0, &|| Ok(in_pieces(&written)?))?;
    assert_costs("mmap", 0, 0, &|| Ok(map_shared(&mapped).map(|mut map| map.fill(2))?))?;
    assert_costs("preallocated", 0, 0, &|| Ok(in_pieces(&ahead)?))?;
    assert_costs("cloned", 0, SIZE, &|| Ok(in_pieces(&cloned)?))?;
    assert_costs("new", SIZE, SIZE, &|| Ok(in_pieces(&new)?))?;
    assert_costs("dirty", 0, 0, &|| Ok(in_pieces(&new)?))?;
    assert_costs("under writeback", 0, 0, &|| {
        fadvise(&new, 0, None, Advice::DontNeed)?;
        Ok(in_pieces(&new)?)
    })?;
    assert_costs("writeback", 0, 0, &|| Ok(syncfs(&new)?))
}

fn a_small_file_can_be_overwritten_at_the_quota(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "--quota 1M");
    let file = synced(home.path("small"), b"first")?;
    fill(home.path("filler"), Errno::DQUOT)?;
    let full = visible("home")?;
    file.write_all_at(b"again", 0)?;
    file.write_all_at(b"other", 0)?;
    assert_errno(file.write_at(b"more", 5), Errno::DQUOT);
    map_shared(&file)?.copy_from_slice(b"final");
    evict(&file)?;
    assert_file(home.path("small"), b"final");
    assert_eq!(visible("home")?, full);
    Ok(())
}

/// Reading the file puts its blocks in large folios, together with holes.
fn a_mapping_can_overwrite_beside_holes_at_the_quota(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "--quota 1M");
    let (file, mut model) = (open(home.path("sparse"))?, vec![0; 4 * MIB]);
    let stored = (0..model.len()).step_by(61 * PAGE);
    file.set_len(model.len() as u64)?;
    stored.clone().try_for_each(|at| file.write_all_at(b"x", at as u64))?;
    fill(home.path("filler"), Errno::DQUOT)?;
    evict(&file)?;
    fs::read(home.path("sparse"))?;
    let mut map = map_shared(&file)?;
    for at in stored {
        // This fails where touching the page would raise SIGBUS.
        map.advise_range(memmap2::Advice::PopulateWrite, at, PAGE)?;
        (map[at], model[at]) = (2, 2);
    }
    drop(map);
    evict(&file)?;
    assert_file(home.path("sparse"), &model);
    Ok(())
}

/// There is room for the file's second copy, but not for its third.
fn overwrites_survive_clones_and_reflinks(filesystem: &Filesystem) -> Outcome {
    const SIZE: usize = 4 * MIB;
    let home = create(filesystem, "home", "--quota 20M");
    let (mut model, chunk) = (pattern(0, SIZE), 64 * KIB);
    let (file, twin) = (synced(home.path("file"), &model)?, open(home.path("twin"))?);
    leave(filesystem, SIZE * 3 / 2)?;
    let mut offsets = (0..SIZE).step_by(chunk).cycle().zip((1..=u8::MAX).cycle());
    let overwrite = || {
        let (at, byte) = offsets.next().ok_or("the cycle has ended")?;
        match file.write_at(&vec![byte; chunk], at as u64) {
            Ok(count) => model[at..at + count].fill(byte),
            refusal => assert_errno(refusal, Errno::NOSPC),
        }
        Ok(())
    };
    beside(overwrite, || {
        for _ in 0..4 {
            let cloned = attempt("sagafs", &["clone", "/mnt", "home"]);
            let complaint = String::from_utf8_lossy(&cloned.stderr);
            assert!(cloned.status.success() || complaint.contains("space"), "{complaint}");
            if let refusal @ Err(_) = clone_file(&file, &twin) {
                assert_errno(refusal, Errno::NOSPC);
            }
        }
        Ok(())
    })?;
    file.sync_all()?;
    evict(&file)?;
    assert_file(home.path("file"), &model);

    // No reservation is left over, and none was ended twice.
    assert_eq!(free(&home.0)?, (20 * MIB - visible("home")?) / PAGE * PAGE);
    fs::remove_file("ballast")?;
    let before = filesystem.free_bytes()?;
    drop((file, twin, home));
    filesystem.remount();
    assert!(filesystem.free_bytes()?.abs_diff(before) < SOME_NODES);
    Ok(())
}

/// A cgroup that can write next to nothing to one disk, until it is dropped.
struct Throttled {
    path: String,
    disk: String,
}

impl Throttled {
    const CONTROLLERS: &str = "/sys/fs/cgroup/cgroup.subtree_control";

    fn new(filesystem: &Filesystem) -> Outcome<Self> {
        let disk = fs::read_to_string(filesystem.device.replace("/dev", "/sys/block") + "/dev")?;
        let path = format!("/sys/fs/cgroup/test-{:x}", fastrand::u32(..));
        fs::write(Self::CONTROLLERS, "+io +memory")?;
        fs::create_dir(&path)?;
        fs::write(format!("{path}/io.max"), format!("{} wbps=65536", disk.trim()))?;
        Ok(Self { path, disk })
    }

    fn run(&self, command: &str) {
        run("sh", &["-c", &format!("echo 0 > {}/cgroup.procs && {command}", self.path)]);
    }

    /// The bytes that it has dirtied and that are not written yet.
    fn unwritten(&self) -> Outcome<usize> {
        let report = fs::read_to_string(format!("{}/memory.stat", self.path))?;
        let fields = report.lines().filter_map(|line| line.split_once(' '));
        let pending = fields.filter(|(name, _)| ["file_dirty", "file_writeback"].contains(name));
        Ok(pending.map(|(_, bytes)| bytes.parse::<usize>()).sum::<Result<_, _>>()?)
    }
}

impl Drop for Throttled {
    fn drop(&mut self) {
        let _ =
            fs::write(format!("{}/io.max", self.path), format!("{} wbps=max", self.disk.trim()));
        rustix::fs::sync();
        let _ = fs::remove_dir(&self.path);
        let _ = fs::write(Self::CONTROLLERS, "-io -memory");
    }
}

/// The slow writer has more to write than there are clean segments.
fn a_throttled_writer_holds_up_no_other(filesystem: &Filesystem) -> Outcome {
    let (slow, quick) = (create(filesystem, "slow", ""), create(filesystem, "quick", ""));
    synced(slow.path("file"), &vec![1; 30 * MIB])?;
    leave(filesystem, 5 * MIB)?;
    drop_caches()?;
    let (cgroup, path) = (Throttled::new(filesystem)?, slow.path("file"));
    cgroup.run(&format!("dd if=/dev/zero of={} bs=1M count=30 conv=notrunc", path.display()));
    fadvise(File::open(&path)?, 0, None, Advice::DontNeed)?;

    let size = fill(quick.path("file"), Errno::NOSPC)?;
    assert!(size > 4 * MIB, "only {size} bytes fitted");
    let file = open(quick.path("file"))?;
    for byte in 1..8 {
        file.write_all_at(&vec![byte; size], 0)?;
        syncfs(&file)?;
    }
    file.set_len(MIB as u64)?;
    sagafs("clone /mnt quick");
    assert!(cgroup.unwritten()? > 10 * MIB, "the slow writer was waited for");
    drop(cgroup);
    drop_caches()?;
    assert_file(path, &vec![0; 30 * MIB]);
    Ok(())
}

fn reading_a_full_disk_fails_nothing(filesystem: &Filesystem) -> Outcome {
    let (reader, other) = (create(filesystem, "reader", ""), create(filesystem, "other", ""));
    let paths = Vec::from_iter((0..1000).map(|index| reader.path(&index.to_string())));
    paths.iter().try_for_each(|path| fs::write(path, [1; 3000]))?;
    fs::write(other.path("old"), "old")?;
    leave(filesystem, 3 * MIB)?;
    ["reader", "other"].iter().for_each(|name| _ = sagafs(&format!("clone /mnt {name}")));
    let database = synced(other.path("database"), &pattern(1, MIB))?;
    fill(reader.path("huge"), Errno::NOSPC)?;

    let before = fs::metadata(&paths[500])?.accessed()?;
    paths.iter().try_for_each(|path| fs::read(path).map(drop))?;
    assert!(fs::metadata(&paths[500])?.accessed()? > before);
    // A write that is refused has set the times too.
    let mut refused = File::options().append(true).open(&paths[999])?;
    assert_errno(refused.write_all(&pattern(1, MIB)), Errno::NOSPC);
    File::open(&paths[998])?.sync_all()?;
    syncfs(&refused)?;
    chmod(&paths[700], 0o600)?;

    // The reader uses up its share of the reserve.
    assert_errno(paths.iter().try_for_each(|path| chmod(path, 0o400)), Errno::NOSPC);
    chmod(other.path("old"), 0o600)?;
    database.write_all_at(&pattern(2, MIB), 0)?;
    database.sync_all()?;
    fs::remove_file(reader.path("huge"))?;
    paths.iter().try_for_each(|path| fs::read(path).map(drop))?;
    sagafs("clone /mnt reader");
    Ok(())
}

fn reflinks_of_inline_data_are_charged_as_blocks(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "--quota 256K");
    let (source, file) = (synced(home.path("source"), b"x")?, open(home.path("file"))?);
    let mut links = (0..100).map(|block| clone_range(&source, 0..1, &file, block * PAGE));
    assert_errno(links.find(Result::is_err).ok_or("all fitted")?, Errno::DQUOT);
    evict(&file)?;
    let found = fs::read(home.path("file"))?;
    assert_eq!(found.len(), 64 * PAGE + 1);
    assert!(found
        .iter()
        .enumerate()
        .all(|(at, &byte)| byte == if at % PAGE == 0 { b'x' } else { 0 }));
    Ok(())
}
