// SPDX-License-Identifier: GPL-2.0

//! Foreign, delegated and unauthenticated callers, through `sagafs as`.

use sagafs_core::acl::{Identity, FOREIGN_IDS, IDENTITY_UIDS};

use super::*;

pub const TESTS: &[Test] = &[
    case!(a_foreign_user_is_not_the_local_one).sagafs_only().stock_kernel_only(),
    case!(what_a_foreign_user_makes_is_its_own).sagafs_only().stock_kernel_only(),
    case!(a_setgid_directory_passes_a_foreign_group_only_within_its_cell)
        .sagafs_only()
        .stock_kernel_only(),
    case!(every_link_of_a_delegation_needs_the_right).sagafs_only().stock_kernel_only(),
    case!(a_key_cannot_be_shed_or_forged).sagafs_only().stock_kernel_only(),
];

const AWAY_CELL: &str = "--cell 22222222-2222-2222-2222-222222222222";

/// Whether `script` succeeds under the identity that `options` describe.
fn succeeds(options: &str, script: &str) -> bool {
    let arguments: Vec<_> =
        ["as"].into_iter().chain(options.split(' ')).chain(["--", "sh", "-ec", script]).collect();
    let output = attempt("sagafs", &arguments);
    assert!(
        !output.stderr.starts_with(b"sagafs:") && !output.stderr.starts_with(b"error:"),
        "{output:?}"
    );
    output.status.success()
}

fn away(principal: u32) -> String {
    format!("{AWAY_CELL} --principal {principal}")
}

/// Lets everybody search the root.
fn open_the_root() -> io::Result<()> {
    set(".", OBJECT, "user_obj:rwxcid group_obj:x other_obj:x mask_obj:x any_other:x")
}

fn a_foreign_user_is_not_the_local_one(_: &Filesystem) -> Outcome {
    open_the_root()?;
    fs::write("file", "")?;
    let readers = || {
        [away(0), away(OWNER), away(GUEST), "--unauthenticated".into()]
            .map(|who| succeeds(&who, ": <file"))
    };
    chmod("file", 0o666)?;
    assert_eq!(readers(), [false; 4]);
    guard("file", "user:1001:r foreign_user:away:0:r")?;
    assert_eq!(readers(), [true, false, false, false]);
    guard("file", "foreign_other:away:r foreign_user:away:0:-")?;
    assert_eq!(readers(), [false, true, true, false]);
    guard("file", "any_other:r")?;
    assert_eq!(readers(), [true; 4]);
    assert!(
        succeeds(AWAY_CELL, ": <file")
            && succeeds(&format!("{} --unauthenticated", away(0)), ": <file")
    );
    assert!(!succeeds(&away(OWNER), "chmod 777 file"));
    chmod("file", 0o700)?;
    assert_eq!(readers(), [false; 4]);
    Ok(())
}

fn what_a_foreign_user_makes_is_its_own(filesystem: &Filesystem) -> Outcome {
    open_the_root()?;
    fs::create_dir("dir")?;
    guard("dir", "foreign_other:away:rwxi user:1001:rx user:1002:rx")?;
    assert!(succeeds(&away(GUEST), "umask 0; echo secret >dir/plain; chmod 600 dir/plain"));
    set("dir", INITIAL_OBJECT, &format!("{BASE} user:1002:r foreign_user:away:7:r"))?;
    assert!(succeeds(&away(GUEST), "echo shared >dir/heir"));
    filesystem.check_twice(|| {
        assert_eq!(fs::metadata("dir/plain")?.uid(), FOREIGN_IDS.start() + GUEST);
        assert_eq!(Acl::decode(&xattr("dir/heir", OBJECT)?)?.default_cell(), AWAY);
        assert_acl("dir/heir", OBJECT, "user_obj:rwcid group_obj:- other_obj:- mask_obj:rwcid foreign_user:home:1002:r user:7:r")?;
        assert!(succeeds(&away(GUEST), ": <dir/plain") && succeeds(&away(7), ": <dir/heir"));
        assert_access(1002, true, || fs::read("dir/heir").map(drop))?;
        assert_access(GUEST, false, || fs::read("dir/plain").map(drop))
    })?;
    // Nor does the local user who has the stored number own it.
    let namesake = FOREIGN_IDS.start() + GUEST;
    guard("dir", &format!("foreign_other:away:rwxi user:{namesake}:rx"))?;
    assert_access(namesake, false, || fs::read("dir/plain").map(drop))?;
    assert_verdict(namesake, false, Errno::PERM, || chmod("dir/plain", 0o666))?;
    assert_verdict(namesake, false, Errno::PERM, || chown("dir/plain", None, Some(namesake)))?;
    let plain = open("dir/plain")?;
    assert_verdict(namesake, false, Errno::PERM, move || {
        Ok(rustix::fs::ioctl_setflags(plain, rustix::fs::IFlags::NODUMP)?)
    })?;

    let now = rustix::fs::Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
    let now = rustix::fs::Timestamps { last_access: now, last_modification: now };
    assert_access(namesake, false, || {
        Ok(rustix::fs::utimensat(rustix::fs::CWD, "dir/plain", &now, rustix::fs::AtFlags::empty())?)
    })?;
    guard("dir", &format!("foreign_other:away:rwxi user:{namesake}:rwxid"))?;
    chmod("dir", 0o1770)?;
    assert_verdict(namesake, false, Errno::PERM, || fs::remove_file("dir/plain"))?;
    assert_verdict(namesake, false, Errno::PERM, || fs::rename("dir/plain", "dir/mine"))?;
    assert_verdict(namesake, false, Errno::PERM, || fs::hard_link("dir/plain", "dir/mine"))?;

    // Its owner can neither make it set-id nor pass it to a local user by changing its cell.
    let local: String = encoded(HOME, BASE).iter().map(|byte| format!("{byte:02x}")).collect();
    for script in [
        "chmod u+s dir/plain",
        &format!("setfattr -n {OBJECT} -v 0x{local} dir/plain"),
        &format!("setfattr -x {OBJECT} dir/plain"),
    ] {
        assert!(!succeeds(&away(GUEST), script), "{script}");
    }
    assert!(succeeds(
        &away(GUEST),
        "python3 -ISc \"import os; os.open('dir/program', os.O_CREAT, 0o6700)\""
    ));
    assert_eq!(mode("dir/program")?, 0o700);
    Ok(())
}

fn a_setgid_directory_passes_a_foreign_group_only_within_its_cell(_: &Filesystem) -> Outcome {
    open_the_root()?;
    fs::create_dir("dir")?;
    let foreign_group = FOREIGN_IDS.start() + 9;
    let acl =
        encoded(AWAY, "user_obj:rwxcid group_obj:- other_obj:rwxid mask_obj:rwxid any_other:rwxid");
    setxattr("dir", OBJECT, &acl, XattrFlags::empty())?;
    chown("dir", None, Some(foreign_group))?;
    chmod("dir", 0o2777)?;
    assert!(succeeds(&format!("{} --group 5", away(GUEST)), "mkdir dir/foreign"));
    assert_access(GUEST, true, || fs::create_dir("dir/local"))?;
    let group = |path| io::Result::Ok((fs::metadata(path)?.gid(), mode(path)? & 0o2000));
    assert_eq!([group("dir/foreign")?, group("dir/local")?], [(foreign_group, 0o2000), (GUEST, 0)]);
    Ok(())
}

fn every_link_of_a_delegation_needs_the_right(_: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    guard("file", "user:1001:rw user_delegate:1002:rw user_delegate:1003:r")?;
    let may = |who: &str| [": <file", ": >file"].map(|script| succeeds(who, script));
    assert_eq!(may("--principal 1002"), [false, false]);
    assert_eq!(may("--principal 1002 --for 1001"), [true, true]);
    assert_eq!(may("--principal 1002 --for 1004"), [false, false]);
    assert_eq!(may("--principal 1002 --for 1001 --for 1003"), [true, false]);
    assert_eq!(may("--principal 1002 --for 1001 --for 1004"), [false, false]);
    Ok(())
}

fn a_key_cannot_be_shed_or_forged(_: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    chmod("file", 0o666)?;
    assert_access(*IDENTITY_UIDS.start(), false, || fs::read("file").map(drop))?;
    // These are keyctl(KEYCTL_JOIN_SESSION_KEYRING) and add_key(2).
    let python = |call: &str| {
        format!("python3 -ISc 'import ctypes; c = ctypes.CDLL(None, use_errno=True); {call}'")
    };
    let (who, read) = ("--principal 1001", "open(\"file\")");
    assert!(
        succeeds(who, &python(read))
            && !succeeds(who, &python(&format!("c.syscall(250, 1, 0); {read}")))
    );
    let payload = Identity::encode(None, &[])?.to_vec();
    let add = python(&format!("c.syscall(248, b\"sagafs\", b\"1\", bytes({payload:?}), {}, -3); print(ctypes.get_errno())", payload.len()));
    let errno = |prefix: &str| run("sh", &["-c", &format!("{prefix} {add}")]).trim().parse::<i32>();
    let as_guest = "setpriv --reuid 1001 --regid 1001 --clear-groups";
    assert_eq!(
        [errno("")?, errno(as_guest)?, errno(&format!("{as_guest} unshare --map-root-user"))?],
        [0, 1, 1]
    );
    Ok(())
}
