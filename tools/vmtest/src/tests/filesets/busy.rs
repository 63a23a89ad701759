// SPDX-License-Identifier: GPL-2.0

//! A fileset that is open for an operation: who waits, and who is refused.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::calls::*;
use super::*;

pub const TESTS: &[Test] = &[
    case!(callers_wait_and_then_go_on).sagafs_only(),
    case!(waiting_callers_can_be_killed).sagafs_only(),
    case!(other_operations_are_refused).sagafs_only(),
    case!(its_holder_never_waits_for_a_freeze).sagafs_only(),
    case!(closing_races_with_every_change).sagafs_only(),
];

/// Runs `script` in Python with `map`, a shared mapping of `path`. A fault that waits can hold its
/// process's mmap lock, so it must not be in the process that will end the wait.
fn mapper(path: PathBuf, script: &str) -> std::io::Result<Child> {
    let start = "import mmap, os, sys; map = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)";
    let mut python = Command::new("python3");
    python.args(["-ISc", &format!("{start}; map[0] = 1; print(flush=True)\n{script}")]).arg(path);
    let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    child.stdout.as_mut().expect("it is a pipe").read_exact(&mut [0])?;
    Ok(child)
}

/// Whether a process is asleep in one of these system calls, or with -1 in a fault.
fn is_in(process: &Child, calls: &[&str]) -> bool {
    let call = fs::read_to_string(format!("/proc/{}/syscall", process.id()));
    call.is_ok_and(|call| calls.contains(&call.split(' ').next().unwrap_or_default()))
}

fn callers_wait_and_then_go_on(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let files = ["written", "mapped", "changed"].map(|name| {
        fs::write(home.path(name), pattern(1, PAGE)).and_then(|()| open(home.path(name)))
    });
    let [written, _, changed] = files.map(|file| file.expect("cannot make a file"));
    // The page is dirty and writable already, so only writeback makes the next store fault.
    let mut mapper = mapper(home.path("mapped"), "sys.stdin.read(); map[1] = 2")?;
    let busy = hold_busy("home")?;
    let version = info("home")["version"].clone();
    thread::scope(|scope| {
        let callers = [
            scope.spawn(|| written.write_all_at(b"later", 0)),
            scope.spawn(|| changed.set_permissions(fs::Permissions::from_mode(0o600))),
            scope.spawn(|| fs::create_dir(home.path("made"))),
            scope.spawn(|| fs::metadata(home.path("written")).map(drop)),
        ];
        mapper.stdin = None;
        wait_until("all callers wait", || {
            blocked_threads() == callers.len() && is_in(&mapper, &["-1"])
        });
        // Open files can be read, and other filesets are not held up.
        written.read_exact_at(&mut [0; PAGE], 0)?;
        fs::write("elsewhere", "free")?;
        rustix::fs::sync();
        assert!(info("home")["version"] == version && !callers.iter().any(|it| it.is_finished()));
        drop(busy);
        callers
            .into_iter()
            .try_for_each(|caller| -> Outcome { Ok(caller.join().expect("a caller panicked")?) })
    })?;
    assert!(fs::read(home.path("written"))?.starts_with(b"later") && home.path("made").is_dir());
    assert!(mapper.wait()?.success() && fs::read(home.path("mapped"))?.starts_with(&[1, 2]));
    Ok(())
}

fn waiting_callers_can_be_killed(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let outputs = [File::create(home.path("output"))?, File::create(home.path("output"))?];
    let _busy = hold_busy("home")?;
    // Two of each, since the second could otherwise queue for a lock that the first holds.
    let mut callers = Vec::new();
    for (name, output) in ["a", "b"].into_iter().zip(&outputs) {
        callers.push(Command::new("mkdir").arg(home.path(name)).spawn()?);
        callers.push(Command::new("echo").stdout(output.try_clone()?).spawn()?);
    }
    // These are write(2), mkdir(2) and mkdirat(2).
    wait_until("all callers wait", || callers.iter().all(|it| is_in(it, &["1", "83", "258"])));
    for caller in callers.iter_mut().rev() {
        caller.kill()?;
        wait_until("the caller has ended", || matches!(caller.try_wait(), Ok(Some(_))));
    }
    assert_eq!(outputs[0].metadata()?.len(), 0);
    Ok(())
}

fn other_operations_are_refused(_: &Filesystem) -> Outcome {
    sagafs("create /mnt idle");
    let busy = hold_busy("idle")?;
    assert_errno(hold_busy("idle"), Errno::BUSY);
    assert_refused("delete /mnt idle", "another command is working on");
    assert_refused("set /mnt idle state=offline", "another command is working on");
    sagafs("dump /mnt idle -o /tmp/dump");
    drop(busy);
    sagafs("delete /mnt idle");
    Ok(())
}

/// A freeze of several filesystems can have done the holder's, and wait at the busy one.
fn its_holder_never_waits_for_a_freeze(filesystem: &Filesystem) -> Outcome {
    let (_home, root) = (create(filesystem, "home", ""), File::open(MOUNT_POINT)?);
    let build = open_for(&root, "root", BUILD)?;
    let _busy = hold_busy("home")?;
    run("fsfreeze", &["--freeze", MOUNT_POINT]);
    thread::scope(|scope| {
        let holder = scope.spawn(|| {
            let imported = call::<IMPORT, IMPORT_SIZE>(&root, &mut argument(&[0, build]));
            assert_errno(imported, Errno::BUSY);
            sagafs("create /mnt made");
        });
        wait_until("the holder's calls have ended", || holder.is_finished());
        run("fsfreeze", &["--unfreeze", MOUNT_POINT]);
    });
    Ok(())
}

/// Whenever it has become busy, nothing changes; and it always does become busy.
fn closing_races_with_every_change(filesystem: &Filesystem) -> Outcome {
    let (home, stop) = (create(filesystem, "home", ""), AtomicBool::new(false));
    let shared = open(home.path("shared"))?;
    shared.set_len(16 * PAGE as u64)?;
    let mut mapper = mapper(home.path("shared"), "while True: map[::4096] = os.urandom(16)")?;
    let work = |number: usize| -> Outcome {
        let own = home.path(&number.to_string());
        while !stop.load(SeqCst) {
            match fastrand::u8(1..6) {
                // Writing takes the setuid bit away, in a change within the change.
                1 => shared.set_permissions(fs::Permissions::from_mode(0o4777))?,
                2 => as_user(1000, || Ok(shared.write_all_at(&[1; PAGE], PAGE as u64)?))?,
                3 => {
                    rustix::fs::fsetxattr(&shared, "user.a", b"b", rustix::fs::XattrFlags::empty())?
                }
                4 => shared.set_len(16 * PAGE as u64)?,
                _ => fs::write(&own, "new").and_then(|()| fs::rename(&own, home.path("last")))?,
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..4).map(|number| scope.spawn(move || work(number))).collect();
        let mut versions = Vec::new();
        for _ in 0..12 {
            let busy = hold_busy("home")?;
            versions.push(info("home")["version"].clone());
            rustix::fs::sync();
            assert_eq!(Some(&info("home")["version"]), versions.last());
            drop(busy);
            wait_until("it changes again", || Some(&info("home")["version"]) != versions.last());
        }
        stop.store(true, SeqCst);
        mapper.kill().and_then(|()| mapper.wait())?;
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })
}
