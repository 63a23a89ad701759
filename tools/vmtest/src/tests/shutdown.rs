// SPDX-License-Identifier: GPL-2.0

//! The ioctl that stops a filesystem as a crash would.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::harness::ioctls::*;
use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(each_flag_keeps_what_it_promises),
    case!(stops_every_fileset_and_every_write).sagafs_only(),
    case!(bad_flags_and_callers_are_refused),
    case!(norecovery_shows_the_checkpoint_and_loses_nothing).sagafs_only(),
    case!(an_orderly_removal_saves_every_fileset).sagafs_only().on_small_disk(),
    case!(amid_parallel_work).sagafs_only(),
];

fn each_flag_keeps_what_it_promises(filesystem: &Filesystem) -> Outcome {
    let data = pattern(1, MIB);
    for how in [FLUSH_ALL, FLUSH_LOG, FLUSH_NOTHING] {
        let [kept, dirty] = ["synced", "dirty"].map(|name| format!("{name} {how}"));
        let (file, direct) = (synced(&kept, &data)?, open_direct(&kept)?);
        evict(&file)?;
        fs::write(&dirty, &data)?;
        shut_down(&file, how)?;
        assert_errno(file.write_at(b"late", 0), Errno::IO);
        assert_errno(file.read_at(&mut [0], 0), Errno::IO);
        assert_errno(write_aligned(&direct, &[0; PAGE], 0), Errno::IO);
        assert_errno(file.set_len(0), Errno::IO);
        assert_errno(file.sync_all(), Errno::IO);
        assert_errno(fs::create_dir("late"), Errno::IO);
        assert_errno(fs::remove_file(&kept), Errno::IO);
        drop((file, direct));

        filesystem.remount();
        assert_file(&kept, &data);
        match how {
            FLUSH_ALL => assert_file(&dirty, &data),
            FLUSH_LOG => assert!(fs::exists(&dirty)?),
            _ => {}
        }
    }
    Ok(())
}

fn stops_every_fileset_and_every_write(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    fs::write(home.path("flushed"), pattern(1, MIB))?;
    shut_down(&File::open(".")?, FLUSH_ALL)?;
    drop(home);
    filesystem.remount();
    let home = Mounted::new(filesystem, "home");
    assert_file(home.path("flushed"), &pattern(1, MIB));

    fs::write(home.path("dirty"), pattern(2, MIB))?;
    (0..2).try_for_each(|_| shut_down(&File::open(".")?, FLUSH_NOTHING))?;
    let written = DiskCounters::of(filesystem.device)?.bytes_written;
    assert_errno(fs::write(home.path("late"), ""), Errno::IO);
    assert!(!attempt("sagafs", &["create", MOUNT_POINT, "late"]).status.success());
    drop(home);
    filesystem.unmount();
    assert_eq!(DiskCounters::of(filesystem.device)?.bytes_written, written);
    filesystem.mount();
    assert_eq!(listed(), ["home", "root"]);
    Ok(())
}

fn bad_flags_and_callers_are_refused(_: &Filesystem) -> Outcome {
    let root = File::open(".")?;
    assert_errno(shut_down(&root, 3), Errno::INVAL);
    as_user(1000, || {
        assert_errno(shut_down(&root, FLUSH_NOTHING), Errno::PERM);
        Ok(())
    })?;
    Ok(synced("file", b"it still works").map(drop)?)
}

fn norecovery_shows_the_checkpoint_and_loses_nothing(filesystem: &Filesystem) -> Outcome {
    fs::write("old", "")?;
    filesystem.remount();
    shut_down(&synced("new", b"committed")?, FLUSH_NOTHING)?;
    filesystem.unmount();
    let refusal = |options: &str, device: &[&str]| {
        let args = [&["-t", "sagafs", "-o", options], device, &[MOUNT_POINT]].concat();
        String::from_utf8_lossy(&attempt("mount", &args).stderr).into_owned()
    };
    assert!(refusal("norecovery", &[filesystem.device]).contains("only read-only"));

    filesystem.mount_with("ro,norecovery");
    assert_eq!(names(".")?, ["old"]);
    assert!(refusal("remount,rw", &[]).contains("only read-only"));
    assert!(refusal("ro", &[filesystem.device]).contains("agree on norecovery"));
    filesystem.remount();
    assert_file("new", b"committed");
    Ok(())
}

fn an_orderly_removal_saves_every_fileset(filesystem: &Filesystem) -> Outcome {
    let others = ["a", "b"].map(|name| create(filesystem, name, ""));
    let paths = ["file".into(), others[0].path("file"), others[1].path("file")];
    paths.iter().try_for_each(|path| fs::write(path, pattern(1, MIB)))?;
    let disk = filesystem.device.trim_start_matches("/dev/");
    let slot = fs::canonicalize(format!("/sys/block/{disk}/device"))?;
    let tell_driver = |verb| {
        let slot = slot.file_name().unwrap_or_default().as_encoded_bytes();
        fs::write(format!("/sys/bus/virtio/drivers/virtio_blk/{verb}"), slot)
    };
    tell_driver("unbind")?;
    assert_errno(fs::write("late", ""), Errno::IO);
    drop(others);
    filesystem.unmount();

    // The name is free only once the kernel has let go of the old disk.
    wait_until("the disk is back under its name", || {
        let _ = tell_driver("unbind");
        tell_driver("bind").is_ok() && std::path::Path::new(filesystem.device).exists()
    });
    filesystem.mount();
    for name in ["root", "a", "b"] {
        assert_file(Mounted::new(filesystem, name).path("file"), &pattern(1, MIB));
    }
    Ok(())
}

/// Every writer gets an error and not a hang, and keeps what it had synced.
fn amid_parallel_work(filesystem: &Filesystem) -> Outcome {
    const RECORD: usize = 20 * PAGE;
    for how in [FLUSH_ALL, FLUSH_LOG, FLUSH_NOTHING] {
        let records = [0; 4].map(AtomicUsize::new);
        let append = |writer: usize| -> std::io::Result<()> {
            let name = format!("{how} {writer}");
            let file = if writer < 2 { open(name)? } else { open_direct(name)? };
            loop {
                let count = records[writer].load(SeqCst);
                write_aligned(&file, &[count as u8; RECORD], count * RECORD)?;
                file.sync_all()?;
                records[writer].fetch_add(1, SeqCst);
            }
        };
        std::thread::scope(|scope| {
            (0..records.len()).for_each(|writer| drop(scope.spawn(move || append(writer))));
            wait_until("all are at work", || records.iter().all(|count| count.load(SeqCst) > 3));
            shut_down(&File::open(".")?, how)
        })?;
        filesystem.remount();
        for (writer, count) in records.map(AtomicUsize::into_inner).into_iter().enumerate() {
            let expected: Vec<_> = (0..count).map(|count| [count as u8; RECORD]).collect();
            let found = fs::read(format!("{how} {writer}"))?;
            assert_bytes(&found[..found.len().min(count * RECORD)], expected.as_flattened());
        }
    }
    Ok(())
}
