// SPDX-License-Identifier: GPL-2.0

//! What `sagafs guard` keeps from happening, and what it does not.

use std::fs;

use rustix::fs::{renameat_with, RenameFlags, CWD};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(a_guarded_tree_keeps_its_names_and_stays_writable).sagafs_only(),
    case!(a_guard_is_for_those_with_control).sagafs_only(),
    case!(a_guard_on_the_root_guards_the_fileset).sagafs_only(),
];

fn a_guarded_tree_keeps_its_names_and_stays_writable(filesystem: &Filesystem) -> Outcome {
    fs::create_dir_all("tree/deep/empty")?;
    ["tree/deep/file", "single", "free"].into_iter().try_for_each(|name| fs::write(name, "old"))?;
    sagafs("guard tree single");
    run("chattr", &["+d", "single"]);
    fs::write("tree/deep/new", "")?;
    filesystem.check_twice(|| {
        for name in ["tree/deep/file", "tree/deep/new", "single"] {
            assert_errno(fs::remove_file(name), Errno::PERM);
            assert_errno(fs::rename(name, "moved"), Errno::PERM);
            assert_errno(fs::rename("free", name), Errno::PERM);
            assert_errno(renameat_with(CWD, "free", CWD, name, RenameFlags::EXCHANGE), Errno::PERM);
            fs::write(name, "new")?;
            chmod(name, 0o600)?;
        }
        assert_errno(fs::remove_dir("tree/deep/empty"), Errno::PERM);
        assert_errno(fs::rename("tree", "moved"), Errno::PERM);
        Ok(())
    })?;
    assert_eq!(json("guard --show tree/deep")[0]["guarded_above"], true);
    assert_refused("guard --lift tree/deep/file", "a directory above it");

    sagafs("clone /mnt root root.1");
    pipe("/mnt root.1", "/mnt copy");
    assert_errno(fs::remove_file(Mounted::new(filesystem, "copy").path("single")), Errno::PERM);
    sagafs("guard --lift tree single");
    fs::remove_file("single")?;
    Ok(fs::remove_dir_all("tree")?)
}

fn a_guard_is_for_those_with_control(_: &Filesystem) -> Outcome {
    fs::create_dir("shared")?;
    fs::write("shared/file", "")?;
    chmod("shared", 0o777).and(chmod("shared/file", 0o666))?;
    sagafs("guard shared/file");
    as_user(1000, || {
        assert_refused("guard --lift shared/file", "control right");
        assert_refused("guard shared", "control right");
        assert_errno(fs::remove_file("shared/file"), Errno::PERM);
        Ok(())
    })?;
    sagafs("acl set shared/file user:1000:r--c--");
    as_user(1000, || {
        sagafs("guard --lift shared/file");
        Ok(fs::remove_file("shared/file")?)
    })
}

fn a_guard_on_the_root_guards_the_fileset(filesystem: &Filesystem) -> Outcome {
    let guard = |option: &str, alice: Mounted| sagafs(&format!("guard {}{option}", alice.0));
    guard("", create(filesystem, "alice", ""));
    sagafs("clone /mnt alice");
    sagafs("dump /mnt alice -o /tmp/alice.dump");
    let alice = Mounted::new(filesystem, "alice");
    std::os::unix::fs::chown(&alice.0, Some(1000), None)?;
    as_user(1000, || {
        assert_eq!(json(&format!("guard --lift {}", alice.0))[0]["guarded"], false);
        Ok(())
    })?;
    drop(alice);
    assert_refused("delete /mnt alice --with-clones", "guarded");
    assert_refused("rollback /mnt alice alice.backup", "guarded");
    assert_refused("restore /mnt alice -i /tmp/alice.dump", "guarded");
    guard(" --lift", Mounted::new(filesystem, "alice"));
    sagafs("delete /mnt alice --with-clones");
    Ok(())
}
