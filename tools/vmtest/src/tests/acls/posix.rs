// SPDX-License-Identifier: GPL-2.0

//! getfacl and setfacl, as a view of the same ACLs.

use super::*;

pub const TESTS: &[Test] = &[
    case!(posix_acls_work_as_elsewhere),
    case!(both_views_are_of_one_acl).sagafs_only(),
    case!(a_round_trip_widens_nothing).sagafs_only(),
];

#[track_caller]
fn getfacl(path: &str) -> String {
    run("getfacl", &["-cnE", path]).split_whitespace().collect::<Vec<_>>().join(" ")
}

fn posix_acls_work_as_elsewhere(filesystem: &Filesystem) -> Outcome {
    fs::create_dir("dir")?;
    run("setfacl", &["-m", "u:1001:rwx,d:u:1001:rwx,d:g:7:r,d:o::-", "dir"]);
    assert_access(GUEST, true, || {
        fs::write("dir/file", "").and_then(|()| fs::create_dir("dir/sub"))
    })?;
    chmod("dir/file", 0o640)?;
    filesystem.check_twice(|| {
        assert_eq!(
            getfacl("dir/file"),
            "user::rw- user:1001:rwx group::r-x group:7:r-- mask::r-- other::---"
        );
        let list = "user::rwx user:1001:rwx group::r-x group:7:r-- mask::rwx other::---";
        assert_eq!(
            getfacl("dir/sub"),
            format!("{list} default:{}", list.replace(' ', " default:"))
        );
        assert!(xattr_names("dir")?.contains(&"system.posix_acl_default".into()));
        assert_access(7, true, || fs::read("dir/file").map(drop))?;
        assert_access(8, false, || fs::read("dir/file").map(drop))
    })?;
    assert_access(GUEST, true, || fs::remove_dir("dir/sub"))?;
    run("setfacl", &["-b", "dir"]);
    assert!(xattr_names("dir")?.is_empty() && mode("dir")? == 0o755);
    assert_access(GUEST, false, || fs::write("dir/new", ""))
}

fn both_views_are_of_one_acl(_: &Filesystem) -> Outcome {
    fs::create_dir("dir")?;
    run("setfacl", &["-m", "u:1001:rwx,d:u:1001:rwx", "dir"]);
    let for_directories =
        "user_obj:rwxcid user:1001:rwxid group_obj:rx other_obj:rx mask_obj:rwxid";
    assert_acl("dir", OBJECT, for_directories)?;
    assert_acl("dir", INITIAL_CONTAINER, for_directories)?;
    assert_acl(
        "dir",
        INITIAL_OBJECT,
        "user_obj:rwxc user:1001:rwx group_obj:rx other_obj:rx mask_obj:rwx",
    )?;
    run("setfacl", &["-k", "dir"]);
    guard("dir", "group:7:rx")?;
    assert_eq!(getfacl("dir"), "user::rwx group::--- group:7:r-x mask::rwx other::---");
    Ok(())
}

fn a_round_trip_widens_nothing(_: &Filesystem) -> Outcome {
    ["dir", "copy"].iter().try_for_each(fs::create_dir)?;
    guard("dir", "user:1001:rwxi user:1002:c foreign_user:away:5:r")?;
    let before = xattr("dir", OBJECT)?;
    assert_eq!(
        getfacl("dir"),
        "user::rwx user:1001:r-x user:1002:--- group::--- mask::rwx other::---"
    );
    run("sh", &["-ec", "for to in dir copy; do getfacl dir | setfacl --set-file=- $to; done"]);
    assert_bytes(&xattr("dir", OBJECT)?, &before);
    assert_access(GUEST, false, || fs::write("copy/new", ""))?;

    // A change of one entry leaves those that POSIX cannot show as they are.
    run("setfacl", &["-n", "-m", "u:1003:r", "dir"]);
    assert_acl(
        "dir",
        OBJECT,
        &format!("{BASE} user:1001:rwxi user:1002:c foreign_user:away:5:r user:1003:r"),
    )?;
    assert_errno(rustix::fs::removexattr("dir", "system.posix_acl_access"), Errno::INVAL);
    // The VFS keeps setfacl for the owner.
    assert_verdict(1002, false, Errno::PERM, || {
        Ok(rustix::fs::removexattr("dir", "system.posix_acl_access")?)
    })
}
