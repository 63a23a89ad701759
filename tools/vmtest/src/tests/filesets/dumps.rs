// SPDX-License-Identifier: GPL-2.0

//! diff, dump and restore on a mounted aggregate.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{symlink, FileExt};
use std::process::{Command, Stdio};

use rustix::fs::{mknodat, setxattr, FileType, RawDir, XattrFlags, CWD};

use super::*;

pub const TESTS: &[Test] = &[
    case!(a_restore_keeps_everything).sagafs_only(),
    case!(a_dump_is_of_one_instant).sagafs_only(),
    case!(a_killed_restore_leaves_nothing_mountable).sagafs_only(),
    case!(a_read_only_mount_can_be_dumped).sagafs_only(),
];

/// Files of every sort, none of them synced.
pub(super) fn populate(top: &Mounted) -> Outcome {
    fs::create_dir_all(top.path("a/b"))?;
    for number in 0..200 {
        fs::write(top.path(&format!("a/{number}")), pattern(number, number as usize * 50))?;
    }
    (0..200).step_by(7).try_for_each(|number| fs::remove_file(top.path(&format!("a/{number}"))))?;
    fs::write(top.path("large"), pattern(1, 5 * MIB + 1))?;
    open(top.path("sparse"))?.write_all_at(b"far", 20 * MIB as u64)?;
    fs::hard_link(top.path("large"), top.path("a/b/link"))?;
    symlink("a/b", top.path("symlink"))?;
    mknodat(CWD, top.path("device"), FileType::CharacterDevice, 0o640.into(), 0x103)?;
    std::os::unix::fs::chown(top.path("sparse"), Some(1000), Some(2000))?;
    Ok(setxattr(top.path("a"), "trusted.large", &pattern(2, XATTR_MAX), XattrFlags::empty())?)
}

/// All that a copy must have too: the snapshot of the harness, and the offsets in a directory.
pub(super) fn describe(top: &Mounted) -> Outcome<(snapshot::Snapshot, Vec<u64>)> {
    let (mut buffer, mut offsets) = ([std::mem::MaybeUninit::uninit(); 4096], Vec::new());
    let mut listing = RawDir::new(File::open(top.path("a"))?, &mut buffer);
    while let Some(entry) = listing.next() {
        offsets.push(entry?.next_entry_cookie());
    }
    std::env::set_current_dir(top.path(""))?;
    let snapshot = snapshot::take();
    std::env::set_current_dir(MOUNT_POINT)?;
    Ok((snapshot, offsets))
}

#[track_caller]
pub(super) fn assert_same(source: &Mounted, copy: &Mounted) -> Outcome {
    let (source, copy) = (describe(source)?, describe(copy)?);
    snapshot::assert_same(&source.0, &copy.0);
    assert_eq!(source.1, copy.1);
    Ok(())
}

fn a_restore_keeps_everything(filesystem: &Filesystem) -> Outcome {
    let (home, _other) = (create(filesystem, "home", "--quota 50M"), Second::mounted()?);
    populate(&home)?;
    sagafs("clone /mnt home monday");
    pipe("/mnt monday", &format!("{SMALL_DISK} home"));
    assert_same(&home, &Second::fileset("home"))?;

    fs::rename(home.path("a/b"), home.path("b"))?;
    open(home.path("large"))?.write_all_at(b"changed", MIB as u64)?;
    open(home.path("sparse"))?.set_len(PAGE as u64)?;
    fs::remove_file(home.path("a/1"))?;
    let listed = "- /a/1\nR /a/b -> /b\nM /b/link\nM /sparse\n";
    assert_eq!(sagafs("diff /mnt monday home").trim_end(), listed.trim_end());
    let copy = Second::fileset("home");
    sagafs("dump /mnt home --since monday -o /tmp/increment");
    assert_refused(&format!("restore {SMALL_DISK} home -i /tmp/increment"), "unmount it first");
    drop(copy);
    // Having been read is no change that is worth keeping.
    assert_eq!(pipe("/mnt home --since monday", &format!("{SMALL_DISK} home")), "");
    assert_same(&home, &Second::fileset("home"))?;
    let copy = json(&format!("info {SMALL_DISK} home"));
    assert!(["visible", "quota"].iter().all(|field| copy[field] == info("home")[field]));
    Ok(())
}

fn a_dump_is_of_one_instant(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let free = filesystem.free_bytes()?;
    fs::write(home.path("file"), pattern(1, 16 * MIB))?;
    let mut command = Command::new("sagafs");
    command.args(["dump", "/mnt", "home"]).stdout(Stdio::piped());
    let (mut whole, mut killed) = (command.spawn()?, command.spawn()?);
    let mut stream = vec![0; PAGE];
    killed.stdout.as_mut().ok_or("no pipe")?.read_exact(&mut stream)?;
    whole.stdout.as_mut().ok_or("no pipe")?.read_exact(&mut stream)?;
    // Both wait for their pipes, and the fileset does not wait for them.
    fs::write(home.path("file"), "replaced")?;
    killed.kill()?;
    killed.wait()?;
    stream.extend(whole.wait_with_output()?.stdout);
    fs::write("/tmp/dump", stream)?;
    sagafs("restore /mnt copy -i /tmp/dump");
    assert_file(Mounted::new(filesystem, "copy").path("file"), &pattern(1, 16 * MIB));
    fs::remove_file("/tmp/dump")?;
    sagafs("delete /mnt copy --wait");
    assert!(listed() == ["home", "root"] && filesystem.free_bytes()? > free - MIB);
    Ok(())
}

fn a_killed_restore_leaves_nothing_mountable(filesystem: &Filesystem) -> Outcome {
    fs::write("file", pattern(1, 8 * MIB))?;
    sagafs("dump /mnt root -o /tmp/dump");
    let dump = fs::read("/tmp/dump")?;
    let mut restore =
        Command::new("sagafs").args(["restore", "/mnt", "copy"]).stdin(Stdio::piped()).spawn()?;
    restore.stdin.as_mut().ok_or("no pipe")?.write_all(&dump[..5 * MIB])?;
    assert_refused("restore /mnt copy -i /tmp/dump", "another command is working on");
    restore.kill()?;
    restore.wait()?;
    filesystem.unmount();
    filesystem.fsck();
    filesystem.mount();
    assert!(listed() == ["copy.incoming", "root"] && info("copy.incoming")["inconsistent"] == true);
    assert_errno(
        Mounted::with(filesystem, "copy.incoming", MountFlags::RDONLY).map(drop),
        Errno::NXIO,
    );
    sagafs("restore /mnt copy -i /tmp/dump");
    assert_eq!(listed(), ["copy", "root"]);
    assert_file(Mounted::new(filesystem, "copy").path("file"), &pattern(1, 8 * MIB));
    Ok(fs::remove_file("/tmp/dump")?)
}

fn a_read_only_mount_can_be_dumped(filesystem: &Filesystem) -> Outcome {
    fs::write("file", pattern(1, MIB))?;
    filesystem.reconfigure(MountFlags::RDONLY)?;
    let before = DiskCounters::of(filesystem.device)?.write_requests;
    sagafs("dump /mnt root -o /tmp/dump");
    assert_refused("restore /mnt copy -i /tmp/dump", "read-only");
    assert_eq!(DiskCounters::of(filesystem.device)?.write_requests, before);
    filesystem.reconfigure(MountFlags::empty())?;
    sagafs("restore /mnt copy -i /tmp/dump");
    assert_file(Mounted::new(filesystem, "copy").path("file"), &pattern(1, MIB));
    Ok(fs::remove_file("/tmp/dump")?)
}
