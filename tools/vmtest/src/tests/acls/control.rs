// SPDX-License-Identifier: GPL-2.0

//! The control right, without ownership.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::*;

pub const TESTS: &[Test] = &[
    case!(control_gives_neither_set_id_bits_nor_the_file).sagafs_only(),
    case!(administrators_have_control_only_on_request).sagafs_only(),
    case!(control_disarms_capabilities).sagafs_only(),
    case!(an_overlay_does_not_lend_its_mounters_control).sagafs_only(),
    case!(checks_race_with_changes).sagafs_only(),
];

fn control_gives_neither_set_id_bits_nor_the_file(_: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    fs::create_dir("dir")?;
    for path in ["file", "dir"] {
        guard(path, "user:1001:c")?;
        // Being in the file's group is not enough either.
        chown(path, None, Some(GUEST))?;
        for bits in [0o4770, 0o2770] {
            assert_verdict(GUEST, false, Errno::PERM, || chmod(path, bits))?;
        }
        assert_verdict(GUEST, false, Errno::PERM, || chown(path, Some(GUEST), None))?;
        assert_verdict(GUEST, false, Errno::PERM, || chown(path, None, Some(GUEST)))?;
        assert_verdict(GUEST, true, Errno::PERM, || chmod(path, 0o1750))?;
        assert_eq!(mode(path)?, 0o1750);
    }
    // Nor can it make someone else's set-id program its own to run.
    let changes: [fn() -> io::Result<()>; 2] =
        [|| chmod("file", 0o6775), || set("file", OBJECT, &format!("{BASE} user:1001:rxc"))];
    for change in changes {
        chmod("file", 0o6770)?;
        assert_verdict(GUEST, true, Errno::PERM, change)?;
        assert_eq!(mode("file")? & 0o6000, 0);
    }
    chmod("dir", 0o2770)?;
    assert_verdict(GUEST, true, Errno::PERM, || chmod("dir", 0o2750))?;
    assert_eq!(mode("dir")?, 0o2750);
    Ok(())
}

fn administrators_have_control_only_on_request(filesystem: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    chmod("file", 0o600)?;
    assert_verdict(50, false, Errno::PERM, || chmod("file", 0o640))?;
    filesystem.unmount();
    filesystem.mount_with("admingid=50");
    assert!(fs::read_to_string("/proc/mounts")?.contains(",admingid=50"));
    assert_verdict(GUEST, false, Errno::PERM, || chmod("file", 0o640))?;
    assert_access(50, false, || fs::read("file").map(drop))?;
    assert_verdict(50, false, Errno::PERM, || chmod("file", 0o4755))?;
    assert_access(50, true, || set("file", OBJECT, &format!("{BASE} user:50:r")))?;
    assert_access(50, true, || fs::read("file").map(drop))?;
    run("mount", &["-o", "remount,admingid=none", MOUNT_POINT]);
    assert_verdict(50, false, Errno::PERM, || chmod("file", 0o640))
}

fn control_disarms_capabilities(_: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    let changes: [fn() -> io::Result<()>; 2] =
        [|| chmod("file", 0o775), || set("file", OBJECT, BASE)];
    for change in changes {
        guard("file", "user:1001:c")?;
        run("setcap", &["cap_net_raw=ep", "file"]);
        assert_verdict(GUEST, true, Errno::PERM, change)?;
        assert_errno(xattr("file", "security.capability"), Errno::NODATA);
    }
    Ok(())
}

fn an_overlay_does_not_lend_its_mounters_control(_: &Filesystem) -> Outcome {
    ["lower", "upper", "work", "/tmp/overlay"].iter().try_for_each(fs::create_dir_all)?;
    fs::write("lower/file", "")?;
    guard("lower/file", "user:1001:r")?;
    run(
        "mount",
        &["-t", "overlay", "-olowerdir=lower,upperdir=upper,workdir=work", "none", "/tmp/overlay"],
    );
    let widened = format!("{BASE} user:1001:rw");
    assert_verdict(GUEST, false, Errno::OPNOTSUPP, || set("/tmp/overlay/file", OBJECT, &widened))?;
    // The copy that this made in the upper layer has the POSIX view.
    assert_access(GUEST, true, || fs::read("/tmp/overlay/file").map(drop))?;
    assert_access(GUEST, false, || fs::write("/tmp/overlay/file", ""))?;
    run("umount", &["/tmp/overlay"]);
    Ok(fs::remove_dir_all("work")?)
}

/// Both ACLs admit one user and refuse another, whatever a walk sees of the change between them.
fn checks_race_with_changes(_: &Filesystem) -> Outcome {
    fs::create_dir("dir")?;
    fs::write("dir/file", "")?;
    guard("dir", "user:1001:x")?;
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for (user, allowed) in [(GUEST, true), (1002, false)] {
            let stop = &stop;
            scope.spawn(move || {
                as_user(user, || {
                    while !stop.load(SeqCst) {
                        assert_eq!(fs::metadata("dir/file").is_ok(), allowed);
                    }
                    Ok(())
                })
            });
        }
        let change =
            |round| set("dir", OBJECT, &format!("{BASE} user:1001:x user:{}:r", 2000 + round));
        let changed = (0..600).try_for_each(change);
        stop.store(true, SeqCst);
        Ok(changed?)
    })
}
