// SPDX-License-Identifier: GPL-2.0

//! A fileset that is open for an operation: who waits, and who is refused.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::calls::*;
use super::*;

pub const TESTS: &[Test] = &[
    case!(callers_wait_and_then_go_on).sagafs_only(),
    case!(waiting_callers_can_be_killed).sagafs_only(),
    case!(other_operations_are_refused).sagafs_only(),
    case!(closing_races_with_every_change).sagafs_only(),
];

fn callers_wait_and_then_go_on(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let files = ["written", "mapped", "changed"].map(|name| {
        fs::write(home.path(name), pattern(1, PAGE)).and_then(|()| open(home.path(name)))
    });
    let [written, mapped, changed] = files.map(|file| file.expect("cannot make a file"));
    // The page is dirty and writable already, so only writeback makes the next store fault.
    let mut map = map_shared(&mapped)?;
    map[0] = 1;
    let busy = hold_busy("home")?;
    let version = info("home")["version"].clone();
    thread::scope(|scope| {
        let callers = [
            scope.spawn(|| written.write_all_at(b"later", 0)),
            scope.spawn(|| {
                map[1] = 2;
                Ok(())
            }),
            scope.spawn(|| changed.set_permissions(fs::Permissions::from_mode(0o600))),
            scope.spawn(|| fs::create_dir(home.path("made"))),
            scope.spawn(|| fs::metadata(home.path("written")).map(drop)),
        ];
        wait_until("all callers wait", || blocked_threads() == callers.len());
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
    assert!(fs::read(home.path("mapped"))?.starts_with(&[1, 2]));
    Ok(())
}

fn waiting_callers_can_be_killed(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let output = File::create(home.path("output"))?;
    let _busy = hold_busy("home")?;
    // Two of each, since the second could otherwise queue for a lock that the first holds.
    let mut callers = Vec::new();
    for name in ["a", "b"] {
        callers.push(Command::new("mkdir").arg(home.path(name)).spawn()?);
        callers.push(Command::new("echo").stdout(output.try_clone()?).spawn()?);
    }
    let waits = |caller: &std::process::Child| {
        // It is asleep in write(2), mkdir(2) or mkdirat(2).
        let call = fs::read_to_string(format!("/proc/{}/syscall", caller.id()));
        call.is_ok_and(|call| ["1 ", "83 ", "258 "].iter().any(|number| call.starts_with(number)))
    };
    wait_until("all callers wait", || callers.iter().all(waits));
    for caller in callers.iter_mut().rev() {
        caller.kill()?;
        wait_until("the caller has ended", || matches!(caller.try_wait(), Ok(Some(_))));
    }
    assert_eq!(output.metadata()?.len(), 0);
    Ok(())
}

fn other_operations_are_refused(_: &Filesystem) -> Outcome {
    sagafs("create /mnt idle");
    sagafs("clone /mnt idle");
    let busy = hold_busy("idle")?;
    assert_errno(hold_busy("idle"), Errno::BUSY);
    assert_refused("delete /mnt idle --with-clones", "another command is working on");
    assert_refused("set /mnt idle state=offline", "another command is working on");
    sagafs("dump /mnt idle -o /tmp/dump");
    drop(busy);
    sagafs("delete /mnt idle");
    Ok(())
}

/// Whenever it has become busy, nothing changes; and it always does become busy.
fn closing_races_with_every_change(filesystem: &Filesystem) -> Outcome {
    let (home, stop) = (create(filesystem, "home", ""), AtomicBool::new(false));
    let shared = open(home.path("shared"))?;
    shared.set_len(16 * PAGE as u64)?;
    let work = |number: usize| -> Outcome {
        let (mut map, own) = (map_shared(&shared)?, home.path(&number.to_string()));
        while !stop.load(SeqCst) {
            match fastrand::u8(..6) {
                0 => map[fastrand::usize(..16 * PAGE)] = 1,
                // Writing takes the setuid bit away, in a change within the change.
                1 => shared.set_permissions(fs::Permissions::from_mode(0o4777))?,
                2 => as_user(1000, || Ok(shared.write_all_at(&map[..PAGE], PAGE as u64)?))?,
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
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })
}
