// SPDX-License-Identifier: GPL-2.0

//! move and release of filesets that are in use, also through an sshd on the loopback.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::dumps::{assert_same, describe, populate};
use super::*;

pub const TESTS: &[Test] = &[
    case!(a_move_has_every_write_that_returned).sagafs_only(),
    case!(a_move_can_be_killed_at_any_moment).sagafs_only(),
    case!(a_move_into_its_own_file_is_refused).sagafs_only(),
    case!(moves_and_releases_go_over_ssh).sagafs_only(),
    case!(readers_never_see_half_a_release).sagafs_only(),
];

fn a_move_into_its_own_file_is_refused(filesystem: &Filesystem) -> Outcome {
    let home = create(filesystem, "home", "");
    let image = format!("{}/image", home.0);
    sagafs(&format!("mkfs {image} 128M"));
    assert_refused(&format!("move /mnt home {image}"), "a file in the fileset that would move");
    let device = run("losetup", &["--find", "--show", &image]);
    let looped = Filesystem { kind: Kind::Sagafs, device: device.trim().to_owned().leak() };
    let refuse =
        |to: &str| assert_refused(&format!("move /mnt home {to}"), "a file in the fileset");
    refuse(looped.device);
    let inner = Mounted::new(&looped, "root");
    sagafs(&format!("mkfs {}/nested 64M", inner.0));
    [&inner.0, &format!("{}/nested", inner.0)].into_iter().for_each(|to| refuse(to));
    drop(inner);
    run("losetup", &["--detach", looped.device]);
    sagafs("create /mnt other");
    sagafs(&format!("move /mnt other {image}"));
    assert_eq!(listed(), ["home", "root"]);
    Ok(())
}

fn a_move_has_every_write_that_returned(filesystem: &Filesystem) -> Outcome {
    let (home, _other) = (create(filesystem, "home", ""), Second::mounted()?);
    populate(&home)?;
    let (log, unlinked) = (open(home.path("log"))?, open(home.path("unlinked"))?);
    unlinked.write_all_at(b"still here", 0)?;
    fs::remove_file(home.path("unlinked"))?;
    let [records, names] = [0, 0].map(AtomicU64::new);
    let until_moved = |count: &AtomicU64, work: &dyn Fn(u64) -> std::io::Result<()>| loop {
        match work(count.load(SeqCst)) {
            Ok(()) => count.fetch_add(1, SeqCst),
            refused => return assert_errno(refused, Errno::ROFS),
        };
        thread::sleep(Duration::from_millis(2));
    };
    thread::scope(|scope| {
        scope.spawn(|| until_moved(&records, &|at| log.write_all_at(&at.to_le_bytes(), at * 8)));
        scope.spawn(|| until_moved(&names, &|at| fs::create_dir(home.path(&format!("a/b/{at}")))));
        wait_until("both are at work", || records.load(SeqCst).min(names.load(SeqCst)) > 0);
        // The fileset that moves is the one through which its aggregate is reached.
        sagafs(&format!("move {} home {SMALL_DISK}", home.0));
    });
    let copy = Second::fileset("home");
    let expected: Vec<_> = (0..records.into_inner()).flat_map(u64::to_le_bytes).collect();
    assert_file(copy.path("log"), &expected);
    assert_eq!(fs::read_dir(copy.path("a/b"))?.count() as u64, names.into_inner() + 1);
    assert_eq!(listed(), ["root"]);

    assert_same(&home, &copy)?;
    unlinked.read_exact_at(&mut [0; 10], 0)?;
    Ok(log.sync_all()?)
}

fn a_move_can_be_killed_at_any_moment(filesystem: &Filesystem) -> Outcome {
    let _other = Second::mounted()?;
    let expected = {
        let home = create(filesystem, "home", "");
        fs::create_dir(home.path("a"))?;
        fs::write(home.path("a/file"), pattern(1, MIB))?;
        describe(&home)?
    };
    let mut ends = [filesystem.device, SMALL_DISK];
    let (id, mut interrupted) = (info("home")["id"].clone(), 0);
    // It is killed just before each of its ioctls in turn, until there is none left.
    for ioctls in 1.. {
        let inject = format!("inject=ioctl:signal=KILL:when={ioctls}");
        let line = [
            "-o/dev/null",
            "-etrace=ioctl",
            "-e",
            &inject,
            "sagafs",
            "move",
            ends[0],
            "home",
            ends[1],
        ];
        let was_killed = !attempt("strace", &line).status.success();
        let online = ends.map(|end| {
            let filesets = json(&format!("list {end}"));
            let is_it = |it: &&serde_json::Value| it["id"] == id && it["state"] == "online";
            filesets.as_array().map_or(0, |all| all.iter().filter(is_it).count())
        });
        assert!(online[0] + online[1] <= 1, "two can be changed after ioctl {ioctls}");
        assert!(!was_killed || run("sagafs", &line[5..]).lines().count() <= 1);
        ends.reverse();
        let names = ends.map(|end| sagafs(&format!("list {end}")).matches("home").count());
        assert_eq!(names, [1, 0], "after ioctl {ioctls}");
        if !was_killed {
            break;
        }
        interrupted += 1;
    }
    let last = Filesystem { device: ends[0], ..*filesystem };
    assert!(
        interrupted > 10 && describe(&Mounted::new(&last, "home"))? == expected,
        "{interrupted}"
    );
    Ok(())
}

/// An sshd on the guest's loopback that lets root in.
struct Sshd(Child);

impl Sshd {
    const CLIENT: &str =
        "ssh -F none -p 2222 -i /tmp/ssh/key -o BatchMode=yes -o StrictHostKeyChecking=no \
        -o UserKnownHostsFile=/dev/null -o LogLevel=ERROR";

    fn start() -> Outcome<Self> {
        run("ip", &["link", "set", "lo", "up"]);
        ["/tmp/ssh", "/run/sshd"].iter().try_for_each(fs::create_dir_all)?;
        run("ssh-keygen", &["-q", "-t", "ed25519", "-N", "", "-f", "/tmp/ssh/key"]);
        let settings =
            "ListenAddress 127.0.0.1:2222\nHostKey /tmp/ssh/key\nStrictModes no\nPidFile none\n\
            AuthorizedKeysFile /tmp/ssh/key.pub\nUsePAM yes\nKexAlgorithms curve25519-sha256\n";
        fs::write("/tmp/ssh/config", settings)?;
        let mut sshd = Command::new("/usr/sbin/sshd");
        let sshd = Self(
            sshd.args(["-Df", "/tmp/ssh/config"]).current_dir("/").stdin(Stdio::null()).spawn()?,
        );
        wait_until("sshd listens", || std::net::TcpStream::connect("127.0.0.1:2222").is_ok());
        Ok(sshd)
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn moves_and_releases_go_over_ssh(filesystem: &Filesystem) -> Outcome {
    let (home, _other, _sshd) =
        (create(filesystem, "home", ""), Second::mounted()?, Sshd::start()?);
    populate(&home)?;
    let path = "/tmp/it's $(touch /tmp/pwned); a *";
    fs::create_dir_all("/tmp/it's $(touch /tmp")?;
    std::os::unix::fs::symlink(SMALL_DISK, path)?;
    let over_ssh = |command, path| {
        attempt(
            "sagafs",
            &[command, "--ssh", Sshd::CLIENT, "/mnt", "home", &format!("root@127.0.0.1:{path}")],
        )
    };
    let succeeds = |output: std::process::Output| assert!(output.status.success(), "{output:?}");

    succeeds(over_ssh("release", path));
    fs::write(home.path("a/later"), "later")?;
    let before = DiskCounters::of(SMALL_DISK)?.bytes_written;
    succeeds(over_ssh("release", path));
    assert!(DiskCounters::of(SMALL_DISK)?.bytes_written - before < MIB);
    assert_same(&home, &Second::fileset("home.readonly"))?;

    let refusal = String::from_utf8(over_ssh("move", "/dev/missing").stderr)?;
    assert!(refusal.contains("127.0.0.1:/dev/missing: cannot open /dev/missing"), "{refusal}");
    succeeds(over_ssh("move", path));
    assert_same(&home, &Second::fileset("home"))?;
    assert!(!listed().contains(&"home".into()) && !fs::exists("/tmp/pwned")?);
    Ok(())
}

fn readers_never_see_half_a_release(filesystem: &Filesystem) -> Outcome {
    let (site, _other, stop) =
        (create(filesystem, "site", ""), Second::mounted()?, AtomicBool::new(false));
    let release = |number: u8| -> Outcome {
        ["first", "last"]
            .iter()
            .try_for_each(|name| fs::write(site.path(name), vec![number; MIB]))?;
        sagafs(&format!("release /mnt site {SMALL_DISK} /mnt"));
        Ok(())
    };
    let read = |replica: &Mounted| -> Outcome<u8> {
        let bytes = [fs::read(replica.path("first"))?, fs::read(replica.path("last"))?].concat();
        assert_bytes(&bytes, &vec![bytes[0]; 2 * MIB]);
        Ok(bytes[0])
    };
    release(0)?;
    let oldest = Second::fileset("site.readonly");
    thread::scope(|scope| {
        let reader = scope.spawn(|| -> Outcome {
            while !stop.load(SeqCst) {
                read(&Second::fileset("site.readonly"))?;
            }
            Ok(())
        });
        let released = (1..5).try_for_each(release);
        stop.store(true, SeqCst);
        released.and(reader.join().expect("the reader panicked"))
    })?;
    let newest = [Second::fileset("site.readonly"), Mounted::new(filesystem, "site.readonly")];
    assert_eq!([read(&oldest)?, read(&newest[0])?, read(&newest[1])?], [0, 4, 4]);
    assert_errno(File::create(newest[0].path("new")), Errno::ROFS);
    Ok(())
}
