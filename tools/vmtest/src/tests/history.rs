// SPDX-License-Identifier: GPL-2.0

//! `sagafs tick`, `history` and `recover` on a mount, also for ordinary users.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{chown, symlink, FileExt, MetadataExt};

use rustix::fs::{openat, Mode, OFlags, XattrFlags};
use rustix::ioctl::opcode;

use super::filesets::calls;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(versions_are_listed_and_recovered).sagafs_only(),
    case!(a_tree_comes_back_whole_and_shares_its_blocks).sagafs_only(),
    case!(a_user_gets_only_what_they_could_read).sagafs_only(),
    case!(a_file_of_the_past_leads_nowhere_else).sagafs_only(),
    case!(tick_sees_dirty_data_and_spares_what_is_mounted).sagafs_only(),
    case!(an_open_file_holds_a_clone_for_a_day_and_no_longer).sagafs_only(),
    case!(the_module_measures_a_history_as_the_tools_do).sagafs_only(),
    case!(damage_does_not_pass_for_a_version).sagafs_only().on_small_disk(),
    case!(moved_clones_are_found_by_their_dates).sagafs_only(),
];

/// Makes a clone that is the last of its second, and returns that as `--at` takes it.
fn clone(name: &str) -> String {
    let created = json(&format!("clone /mnt root {name}"))["created"].as_u64().expect("no time");
    // The kernel's coarse clock can lag by a tick.
    let now = || std::time::UNIX_EPOCH.elapsed().expect("it is before 1970").as_millis() as u64;
    wait_until("that second is over", || now() > created * 1000 + 1050);
    format!("@{created}")
}

fn sizes(path: &str) -> Vec<u64> {
    let versions = json(&format!("history {path}"));
    versions
        .as_array()
        .expect("no list")
        .iter()
        .map(|it| it["size"].as_u64().expect("no size"))
        .collect()
}

fn versions_are_listed_and_recovered(_: &Filesystem) -> Outcome {
    assert_refused("recover file --at now", "no clones");
    let before = clone("root.0");
    fs::create_dir("dir")?;
    fs::write("dir/file", "1")?;
    let first = clone("root.1");
    chmod("dir/file", 0o600)?;
    sagafs("clone /mnt root root.2");
    fs::write("dir/file", "22")?;
    sagafs("clone /mnt root root.3");
    fs::write("dir/file", "333")?;
    assert_eq!(sizes("dir/file"), [1, 2, 3]);
    let versions = json("history dir/file");
    assert!(
        versions[0]["clones"] == serde_json::json!(["root.1", "root.2"])
            && versions[2]["current"] == true
    );
    assert_eq!(sagafs("history dir/file").lines().count(), 4);

    let recovered = json(&format!("recover dir/file --at {first}"))["path"].take();
    let recovered = recovered.as_str().ok_or("no path")?;
    assert!(recovered.starts_with("dir/file.recovered-"), "{recovered}");
    assert_file(recovered, b"1");
    assert_eq!(fs::metadata(recovered)?.mode() & 0o777, 0o600);
    assert_refused(&format!("recover dir/file --at {first}"), "exists");
    assert_refused(&format!("recover dir/file --at {before}"), "did not exist");
    assert_refused("recover dir/file --at 2001-01-01", "no clone is as old");
    assert_refused("recover dir/file --at 01/02/2026", "ambiguous");
    assert_file("dir/file", b"333");

    fs::remove_dir_all("dir")?;
    assert_eq!(sizes("dir/file"), [1, 2]);
    let moved_up = json("recover dir/file --at now")["path"].take();
    assert_file(moved_up.as_str().ok_or("no path")?, b"22");
    let moved_up = json(&format!("recover dir/file --at {first}"))["path"].take();
    assert_eq!(fs::metadata(moved_up.as_str().ok_or("no path")?)?.mode() & 0o777, 0o600);
    assert_refused("history dir/other", "none of 4 clones");
    Ok(())
}

fn a_tree_comes_back_whole_and_shares_its_blocks(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("tree/sub")?;
    let file = synced("tree/sub/large", &pattern(1, 8 * MIB + 5))?;
    open("tree/sparse")?.write_all_at(b"end", 1 << 40)?;
    fs::hard_link("tree/sub/large", "tree/link")?;
    symlink("sub/large", "tree/symlink")?;
    rustix::fs::mknodat(rustix::fs::CWD, "tree/fifo", rustix::fs::FileType::Fifo, Mode::RUSR, 0)?;
    rustix::fs::fsetxattr(&file, "user.note", b"kept", XattrFlags::empty())?;
    chown("tree/sub/large", Some(1000), Some(1001))?;
    sagafs("acl set tree/sub/large user:1002:r-----");
    chmod("tree/sub", 0o500)?;
    let describe = |top: &str| {
        let listing = run(
            "find",
            &[
                top,
                "!",
                "-type",
                "d",
                "-printf",
                "%P %M %U %G %n %s %T@ %l\n",
                "-o",
                "-printf",
                "%P %M %T@\n",
            ],
        );
        let mut lines = Vec::from_iter(listing.lines().map(String::from));
        lines.sort();
        (lines, sagafs(&format!("acl get {top}/link")), sagafs(&format!("acl get {top}/sub")))
    };
    let before = describe("tree");
    sagafs("clone /mnt root");
    drop(file);
    fs::remove_dir_all("tree")?;
    sagafs("acl set --ic . user:1003:rwx---");

    let free = filesystem.free_bytes()?;
    sagafs("recover tree --at now --to back");
    assert_eq!(describe("back"), before);
    assert_file("back/link", &pattern(1, 8 * MIB + 5));
    assert_eq!(xattr("back/link", "user.note")?, b"kept");
    assert!(fs::metadata("back/sparse")?.blocks() <= 8 && filesystem.free_bytes()? + MIB > free);
    Ok(())
}

fn a_user_gets_only_what_they_could_read(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("home/closed")?;
    fs::create_dir("home/tree")?;
    for name in ["closed/file", "secret", "denied", "mine", "tree/open", "tree/secret"] {
        fs::write(format!("home/{name}"), name)?;
    }
    chmod("home/closed", 0o700)
        .and(chmod("home/secret", 0o600))
        .and(chmod("home/tree/secret", 0o600))?;
    sagafs("acl set home/denied user:1000:------");
    symlink("closed", "home/link")?;
    chown("home", Some(1000), None)?;
    chmod("home/mine", 0o4755)?;
    sagafs("clone /mnt root");
    // What is open now tells nothing of then.
    ["closed", "link"]
        .into_iter()
        .try_for_each(|name| fs::remove_dir_all(format!("home/{name}")))?;
    ["secret", "denied", "mine"]
        .into_iter()
        .try_for_each(|name| fs::remove_file(format!("home/{name}")))?;
    fs::create_dir("home/closed")?;
    fs::write(create(filesystem, "other", "").path("file"), "")?;
    sagafs("clone /mnt other");
    as_user(1000, || {
        for name in ["closed/file", "secret", "denied"] {
            assert_refused(&format!("history home/{name}"), "not allowed");
            assert_refused(&format!("recover home/{name} --at now"), "Permission denied");
        }
        assert_refused("recover home/link/file --at now", "did not exist");
        assert_refused("history file", "none of 1 clone");
        sagafs("recover home/mine --at now --to home/back");
        assert_eq!(
            fs::metadata("home/back").map(|it| (it.uid(), it.mode() & 0o7777))?,
            (1000, 0o755)
        );
        assert!(!attempt("sagafs", &["recover", "home/tree", "--at", "now", "--to", "home/part"])
            .status
            .success());
        assert_eq!(names("home/part")?, ["open"]);
        assert_refused("recover home/mine --at now --to outside", "Permission denied");
        Ok(())
    })
}

/// The id of the first clone that the module offers for `directory`.
pub(super) fn first_clone(directory: &File) -> std::io::Result<u64> {
    const SIZE: usize = 24 + 64 * 136;
    let mut clones = [0; SIZE];
    calls::call::<{ opcode::read_write::<[u8; SIZE]>(0xd5, 19) }, SIZE>(directory, &mut clones)?;
    Ok(calls::field(&clones, 3))
}

pub(super) fn open_past(directory: &File, clone: u64, path: &str) -> std::io::Result<File> {
    let mut past: [u8; 16 + 4096] = calls::argument(&[0, clone]);
    past[16..][..path.len()].copy_from_slice(path.as_bytes());
    let request = opcode::read_write::<[u8; 16 + 4096]>(0xd5, 20);
    // SAFETY: The module reads as many bytes as the opcode says, and returns a new descriptor.
    unsafe {
        checked(libc::ioctl(directory.as_raw_fd(), request.into(), &past))
            .map(|number| File::from_raw_fd(number))
    }
}

fn a_file_of_the_past_leads_nowhere_else(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("top/inner")?;
    fs::create_dir_all("hidden/covered")?;
    ["outside", "top/file", "hidden/covered/file"]
        .into_iter()
        .try_for_each(|name| fs::write(name, name))?;
    chmod("top/file", 0o666)?;
    sagafs("clone /mnt root");
    let other = create(filesystem, "other", "");
    sagafs("clone /mnt other");
    let _cover = Mounted::at(
        "hidden/covered".into(),
        filesystem,
        "other",
        rustix::mount::MountFlags::empty(),
    )?;
    as_user(1000, || {
        let (top, foreign) = (File::open("top")?, first_clone(&File::open(&other.0)?)?);
        let clone = first_clone(&top)?;
        assert_errno(open_past(&top, foreign, ""), Errno::STALE);
        assert_errno(open_past(&top, clone, "inner/../../outside"), Errno::INVAL);
        assert_errno(open_past(&top, clone, "/outside"), Errno::NOENT);
        let past = open_past(&top, clone, "")?;
        let at = |path: &str, flags| openat(&past, path, flags, Mode::empty()).map(File::from);
        assert_eq!(std::io::read_to_string(at("file", OFlags::RDONLY)?)?, "top/file");
        assert_errno(at("../outside", OFlags::RDONLY), Errno::NOENT);
        assert_errno(at("file", OFlags::RDWR), Errno::ROFS);
        for path in ["", "hidden", "hidden/covered/file"] {
            assert_errno(open_past(&File::open(".")?, clone, path), Errno::XDEV);
        }
        Ok(())
    })?;
    let root = File::open(".")?;
    let held = open_past(&root, first_clone(&root)?, "hidden/covered/file")?;
    sagafs("delete /mnt root.backup --wait");
    assert_errno(std::io::read_to_string(held), Errno::IO);
    Ok(())
}

fn tick_sees_dirty_data_and_spares_what_is_mounted(filesystem: &Filesystem) -> Outcome {
    let file = open("file")?;
    sagafs("set /mnt root keep=1y");
    let tick = || json("tick")["cloned"][0].as_str().map(String::from);
    let first = tick().ok_or("no clone")?;
    assert_eq!(tick(), None);
    let (mounted, mut clock) = (Mounted::new(filesystem, &first), Clock(0));
    clock.advance(HOUR);
    file.write_all_at(b"dirty", 0)?;
    let second = tick().ok_or("no clone")?;
    assert_eq!(listed().len(), 3);
    let warning = String::from_utf8(attempt("sagafs", &["tick", "/mnt"]).stderr)?;
    assert!(warning.contains(&format!("{first}; mounted on {}", mounted.0)), "{warning}");
    assert_file(Mounted::new(filesystem, &second).path("file"), b"dirty");
    drop(mounted);
    assert_eq!(json("tick /mnt")["deleted"][0], first);
    Ok(())
}

const HOUR: i64 = 3600;

/// The seconds by which the clock is ahead. Dropping it sets the clock back.
struct Clock(i64);

impl Clock {
    fn advance(&mut self, seconds: i64) {
        run("date", &["-s", &format!("{seconds:+} seconds")]);
        self.0 += seconds;
    }
}

impl Drop for Clock {
    fn drop(&mut self) {
        self.advance(-self.0);
    }
}

fn an_open_file_holds_a_clone_for_a_day_and_no_longer(filesystem: &Filesystem) -> Outcome {
    let (free, data, mut clock) = (filesystem.free_bytes()?, pattern(1, 4 * MIB), Clock(0));
    synced("file", &data)?;
    sagafs("set /mnt root keep=1h history-limit=1G");
    let first = json("tick /mnt")["cloned"][0].take();
    let root = File::open(".")?;
    let [held, unread] = [(); 2].map(|()| open_past(&root, first_clone(&root)?, "file"));
    let mut tick_after = |hours: i64| {
        clock.advance(hours * HOUR);
        fs::write("file", hours.to_string()).map(|()| json("tick /mnt")["deleted"].take())
    };
    assert_eq!(tick_after(2)?, serde_json::json!([]));
    assert!(info("root")["history"].as_u64().is_some_and(|it| it as usize / MIB == 4));
    let mut start = [0; PAGE];
    held?.read_exact_at(&mut start, 0)?;
    assert_bytes(&start, &data[..PAGE]);

    assert!(tick_after(25)?.as_array().is_some_and(|deleted| deleted.contains(&first)));
    filesystem.assert_used(free, 0)?;
    let unread = unread?;
    assert_errno(unread.read_at(&mut start, 3 * MIB as u64), Errno::IO);
    assert_errno(copy_range(&unread, 0..4 * MIB, &open("copy")?, 0), Errno::STALE);
    assert_eq!(info("root")["damaged"], false);
    Ok(())
}

/// Each of the two lists takes several calls, as neighbouring blocks differ in their references.
fn the_module_measures_a_history_as_the_tools_do(filesystem: &Filesystem) -> Outcome {
    sagafs("set /mnt root keep=24h");
    sagafs("clone /mnt root root.empty");
    let (file, twin) = (synced("file", &pattern(1, 4 * MIB))?, open("twin")?);
    rustix::fs::ioctl_ficlone(&twin, &file)?;
    let punch = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    (0..4 * MIB).step_by(2 * PAGE).try_for_each(|at| fallocate(&twin, punch, at..at + PAGE))?;
    sagafs("tick /mnt");
    drop((file, twin));
    fs::remove_file("file")?;
    for (mib, command) in
        [(2, "rollback DISK root root.empty --keep-as x"), (2, "delete DISK x"), (4, "list DISK")]
    {
        filesystem.remount();
        let mounted = info("root")["history"].as_u64().ok_or("no size")?;
        filesystem.unmount();
        assert_eq!(json(&format!("info {} root", filesystem.device))["history"], mounted);
        assert_eq!(mounted as usize / MIB, mib);
        sagafs(&command.replace("DISK", filesystem.device));
        filesystem.mount();
    }
    Ok(())
}

fn damage_does_not_pass_for_a_version(filesystem: &Filesystem) -> Outcome {
    let data = pattern(fastrand::u64(..), 3 * MIB);
    fs::create_dir("tree")?;
    fs::write("tree/hit", &data).and(fs::write("tree/spared", "sound"))?;
    sagafs("clone /mnt root");
    fs::write("tree/hit", "new")?;
    filesystem.unmount();
    let bad = 2 * MIB..2 * MIB + PAGE;
    let image = read_image(filesystem.device, 32 * MIB)?;
    let block = image.chunks(PAGE).position(|it| *it == data[bad.clone()]).ok_or("not found")?;
    let disk = open(filesystem.device)?;
    disk.write_all_at(b"rot", (block * PAGE) as u64).and(disk.sync_all())?;
    drop(disk);

    for to in ["before", "after"] {
        filesystem.mount();
        let recover = |arguments: &str| {
            let arguments = format!("recover --at now --json {arguments}");
            let output = attempt("sagafs", &Vec::from_iter(arguments.split(' ')));
            assert!(!output.status.success());
            String::from_utf8_lossy(&output.stderr).into_owned()
        };
        assert!(recover("tree/hit --to single").contains("it is damaged"));
        assert!(recover(&format!("tree --to {to}")).contains("hit: it is damaged"));
        assert!(names(to)? == ["spared"] && !fs::exists("single")?);
        if to == "after" {
            assert!(recover("tree/hit --to single --allow-damaged").contains("fsck has cut"));
            break;
        }
        filesystem.unmount();
        assert_eq!(attempt("fsck.sagafs", &["-y", filesystem.device]).status.code(), Some(1));
    }
    assert_file("single", &[&data[..bad.start], &[0; PAGE], &data[bad.end..]].concat());
    let damaged = |path| json(&format!("history {path}"))[0]["damaged"].take();
    assert!(damaged("tree/hit") == true && damaged("tree/spared") == false);
    assert!(sagafs("history tree/hit").contains("root.backup (damaged)"));
    assert_eq!(json("recover tree/spared --at now")["damaged"], true);
    Ok(())
}

fn moved_clones_are_found_by_their_dates(filesystem: &Filesystem) -> Outcome {
    let (home, other, mut clock) = (create(filesystem, "home", ""), Second::mounted()?, Clock(0));
    let target = &other.0.as_ref().ok_or("not mounted")?.0;
    // The last two may be of one second.
    for (version, hours) in [("1", 48), ("2", 0), ("3", 0)] {
        fs::write(home.path("file"), version)?;
        sagafs(&format!("clone /mnt home home.{version}"));
        clock.advance(hours * HOUR);
    }
    drop(home);
    for name in ["home.3", "home", "home.2", "home.1"] {
        sagafs(&format!("move /mnt {name} {target}"));
    }
    let home = Second::fileset("home");
    for (at, version) in [("yesterday", b"1"), ("today", b"3")] {
        sagafs(&format!("recover {0}/file --at {at} --to {0}/{at}", home.0));
        assert_file(home.path(at), version);
    }
    Ok(())
}
