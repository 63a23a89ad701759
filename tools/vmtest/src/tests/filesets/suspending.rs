// SPDX-License-Identifier: GPL-2.0

//! Freezing a device on which several filesets are mounted.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::pipe::{pipe, splice, SpliceFlags};

use super::*;

pub const TESTS: &[Test] = &[
    case!(a_write_may_wait_for_a_store_to_another_fileset).sagafs_only().on_small_disk(),
    case!(a_write_may_wait_for_a_write_to_another_fileset).sagafs_only().on_small_disk(),
    case!(mounts_wait_for_the_thaw).sagafs_only().on_small_disk(),
    case!(it_nests_with_fsfreeze).sagafs_only().on_small_disk(),
];

fn start(program: &str, arguments: &[&str]) -> Outcome<Child> {
    Ok(Command::new(program).args(arguments).spawn()?)
}

fn start_dmsetup(command: &str) -> Outcome<Child> {
    start("dmsetup", &["--noudevsync", command, MAPPER_NAME])
}

#[track_caller]
fn assert_succeeds(mut child: Child) -> Outcome {
    wait_until("the program has ended", || child.try_wait().is_ok_and(|status| status.is_some()));
    assert!(child.wait()?.success());
    Ok(())
}

#[track_caller]
fn dmsetup(command: &str) -> Outcome {
    assert_succeeds(start_dmsetup(command)?)
}

/// Waits until the task whose directory in `/proc` is `task` sleeps in the kernel's `function`.
fn wait_until_in(task: impl std::fmt::Display, function: &str) {
    let stack = || fs::read_to_string(format!("/proc/{task}/stack")).unwrap_or_default();
    wait_until(&format!("{task} is in {function}"), || stack().contains(function));
}

/// Runs `test` with two filesets on a device that can be suspended.
fn with_two(filesystem: &Filesystem, test: impl FnOnce([&Mounted; 2]) -> Outcome) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let both = ["one", "two"].map(|name| create(&mapper.filesystem, name, ""));
    test(both.each_ref())?;
    drop(both);
    mapper.remove();
    filesystem.fsck();
    Ok(())
}

/// Starts to splice from a pipe into `target`, and returns once that counts as a write.
fn start_splice(target: &Mounted) -> Outcome<(fs::File, thread::JoinHandle<usize>)> {
    let ((source, sink), file) = (pipe()?, fs::File::create(target.path("spliced"))?);
    let (sender, receiver) = std::sync::mpsc::channel();
    let splicer = thread::spawn(move || {
        sender.send(rustix::thread::gettid().as_raw_nonzero()).expect("nobody listens");
        splice(source, None, file, None, 4, SpliceFlags::empty()).expect("cannot splice")
    });
    wait_until_in(receiver.recv()?, "pipe_wait_readable");
    Ok((sink.into(), splicer))
}

/// A write from untouched memory faults. The fault waits for another thread's fork, and the fork
/// waits for any store to a mapping that is held up.
fn a_write_may_wait_for_a_store_to_another_fileset(filesystem: &Filesystem) -> Outcome {
    with_two(filesystem, |[one, two]| {
        let done = AtomicBool::new(false);
        let repeat = |work: &dyn Fn() -> Outcome| {
            while !done.load(Ordering::Relaxed) {
                let Ok(()) = work();
            }
        };
        thread::scope(|scope| {
            for fileset in [one, two] {
                let mapped = synced(fileset.path("mapped"), &[0; PAGE])?;
                scope.spawn(move || {
                    repeat(&|| {
                        map_shared(&mapped)?[0] = 1;
                        thread::sleep(std::time::Duration::from_millis(5));
                        Ok(())
                    })
                });
                let log = open(fileset.path("log"))?;
                scope.spawn(move || {
                    repeat(&|| Ok(log.write_all_at(&memmap2::MmapMut::map_anon(4 * MIB)?, 0)?))
                });
            }
            // To fork locks the whole address space.
            scope.spawn(|| {
                // SAFETY: The child only exits.
                repeat(&|| unsafe {
                    match checked(libc::fork())? {
                        0 => libc::_exit(0),
                        child => libc::waitpid(child, std::ptr::null_mut(), 0),
                    };
                    Ok(())
                })
            });
            // This process is held up by each freeze, so another one has to thaw.
            let script = "for i in 1 2 3 4; do sleep 0.3; $0 suspend $1; $0 resume $1; done";
            let freezer = start("sh", &["-ec", script, "dmsetup --noudevsync", MAPPER_NAME])?;
            let outcome = assert_succeeds(freezer);
            done.store(true, Ordering::Relaxed);
            outcome
        })
    })
}

fn a_write_may_wait_for_a_write_to_another_fileset(filesystem: &Filesystem) -> Outcome {
    with_two(filesystem, |[one, two]| {
        // In one of the two rounds, the fileset that is needed is the first to be stopped.
        for (needed, target) in [(one, two), (two, one)] {
            let (mut sink, splicer) = start_splice(target)?;
            let suspension = start_dmsetup("suspend")?;
            wait_until_in(suspension.id(), "bdev_freeze");
            thread::sleep(std::time::Duration::from_millis(300));
            let path = needed.path("first");
            let producer = thread::spawn(move || fs::write(path, "").and(sink.write_all(b"data")));
            assert_succeeds(suspension)?;
            dmsetup("resume")?;
            producer.join().expect("the producer panicked")?;
            assert_eq!(splicer.join().ok(), Some(4));
        }
        Ok(())
    })
}

fn mounts_wait_for_the_thaw(filesystem: &Filesystem) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    for name in ["entered", "changed", "killed", "mounted"] {
        sagafs(&format!("create . {name}"));
        sagafs(&format!("mkmount {name} {name}"));
    }
    let (device, point) = (mapper.filesystem.device, "/tmp/thawed");
    fs::create_dir_all(point)?;
    let start_mount = || start("mount", &["-t", "sagafs", "-ofileset=mounted", device, point]);
    let is_waiting = |child: &Child| wait_until_in(child.id(), "wait_for_thaw");
    dmsetup("suspend")?;
    let mut killed = [start("ls", &["killed"])?, start_mount()?];
    for child in &mut killed {
        is_waiting(child);
        child.kill()?;
        wait_until("it is killed", || child.try_wait().is_ok_and(|status| status.is_some()));
    }
    let waiting =
        [start("touch", &["entered/file"])?, start("chmod", &["700", "changed"])?, start_mount()?];
    waiting.iter().for_each(is_waiting);
    dmsetup("resume")?;
    waiting.into_iter().try_for_each(assert_succeeds)?;
    fs::write(format!("{point}/file"), "writable")?;
    mount::unmount(point, UnmountFlags::empty())?;

    // So does the first mount of a device.
    mapper.filesystem.unmount();
    dmsetup("suspend")?;
    let first = start_mount()?;
    is_waiting(&first);
    dmsetup("resume")?;
    assert_succeeds(first)?;
    assert_file(format!("{point}/file"), b"writable");
    mount::unmount(point, UnmountFlags::empty())?;
    mapper.filesystem.mount();
    mapper.remove();
    Ok(())
}

fn it_nests_with_fsfreeze(filesystem: &Filesystem) -> Outcome {
    with_two(filesystem, |[one, two]| {
        let fsfreeze =
            |action, it: &Mounted| attempt("fsfreeze", &[action, &it.0]).status.success();
        assert!(fsfreeze("--freeze", one));
        dmsetup("suspend")?;
        assert!(!fsfreeze("--unfreeze", two), "a user's thaw ended the device's freeze");
        dmsetup("resume")?;
        synced(two.path("file"), b"thawed")?;
        assert!(fsfreeze("--unfreeze", one), "the device's thaw ended a user's freeze");
        synced(one.path("file"), b"thawed")?;
        Ok(())
    })
}
