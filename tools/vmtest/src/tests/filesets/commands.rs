// SPDX-License-Identifier: GPL-2.0

//! The commands that name, replace and delete filesets.

use std::fs;

use rustix::mount::MountFlags;

use super::*;

pub const TESTS: &[Test] = &[
    case!(rename_of_a_mounted_fileset).sagafs_only(),
    case!(what_is_mounted_is_not_replaced).sagafs_only(),
    case!(rollback_and_swap_keep_what_belongs_to_the_name).sagafs_only(),
    case!(deleting_brings_the_space_back).sagafs_only().on_small_disk(),
];

fn rename_of_a_mounted_fileset(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "--quota 9M --alloc-limit 8M");
    sagafs("set /mnt alice message=hers");
    sagafs("clone /mnt alice");
    let backup = Mounted::new(filesystem, "alice.backup");
    assert_refused("rename /mnt alice root", "exists");
    sagafs("rename /mnt alice eve");
    assert_eq!(listed(), ["eve", "eve.backup", "root"]);
    assert!(alice.options()?.contains(&"fileset=eve".into()));
    assert!(backup.options()?.contains(&"fileset=eve.backup".into()));
    run("mount", &["-o", "remount,ro", &alice.0]);
    assert_errno(Mounted::with(filesystem, "alice", MountFlags::RDONLY).map(drop), Errno::NOENT);

    // The module and the program's own core describe a fileset alike.
    drop((alice, backup));
    let mounted = [info("eve"), info("eve.backup")];
    let [eve, backup] = &mounted;
    assert!(eve["quota"] == 9 * MIB && eve["alloc_limit"] == 8 * MIB && eve["message"] == "hers");
    assert!(backup["type"] == "backup" && backup["clone_of"] == eve["id"], "{backup}");
    filesystem.unmount();
    assert_eq!(json(&format!("list {}", filesystem.device)).as_array().unwrap()[..2], mounted);
    filesystem.mount();
    Ok(())
}

fn what_is_mounted_is_not_replaced(filesystem: &Filesystem) -> Outcome {
    let alice = create(filesystem, "alice", "");
    sagafs("create /mnt bob");
    sagafs("clone /mnt alice");
    fs::write(alice.path("file"), "kept")?;
    assert_refused("delete /mnt alice --with-clones", "unmount");
    assert_refused("delete /mnt root", "unmount");
    assert_refused("rollback /mnt alice alice.backup", "unmount");
    assert_refused("swap /mnt bob alice", "unmount");
    assert_refused("set /mnt alice state=offline", "unmount");
    assert_eq!(listed(), ["alice", "alice.backup", "bob", "root"]);
    assert_file(alice.path("file"), b"kept");
    Ok(())
}

fn rollback_and_swap_keep_what_belongs_to_the_name(filesystem: &Filesystem) -> Outcome {
    let content = |name| fs::read_to_string(Mounted::new(filesystem, name).path("file"));
    let alice = create(filesystem, "alice", "--quota 5M");
    let id = info("alice")["id"].clone();
    fs::write(alice.path("file"), "monday")?;
    sagafs("clone /mnt alice");
    fs::write(alice.path("file"), "tuesday")?;
    drop(alice);

    sagafs("rollback /mnt alice alice.backup --keep-as kept");
    assert_eq!([content("alice")?, content("kept")?], ["monday", "tuesday"]);
    fs::write(create(filesystem, "bob", "").path("file"), "bob's")?;
    sagafs("swap /mnt alice bob");
    filesystem.remount();
    assert_eq!([content("alice")?, content("bob")?], ["bob's", "monday"]);
    let alice = info("alice");
    assert!(alice["id"] == id && alice["quota"] == 5 * MIB, "{alice}");
    Ok(())
}

fn deleting_brings_the_space_back(filesystem: &Filesystem) -> Outcome {
    let free_at_first = filesystem.free_bytes()?;
    let alice = create(filesystem, "alice", "");
    fs::write(alice.path("old"), pattern(1, 4 * MIB))?;
    sagafs("clone /mnt alice");
    fs::remove_file(alice.path("old"))?;
    fs::write(alice.path("new"), pattern(2, 4 * MIB))?;
    drop(alice);
    assert!(filesystem.free_bytes()? < free_at_first - 7 * MIB);

    assert_refused("delete /mnt alice", "--with-clones");
    sagafs("delete /mnt alice --with-clones --wait");
    assert_eq!(listed(), ["root"]);
    filesystem.remount();
    assert!(filesystem.free_bytes()? > free_at_first - MIB);
    Ok(())
}
