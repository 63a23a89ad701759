// SPDX-License-Identifier: GPL-2.0

//! `sagafs export`, and trees of several filesets.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use super::*;

pub const TESTS: &[Test] = &[
    case!(root_is_squashed_and_other_clients_are_refused).sagafs_only().stock_kernel_only(),
    case!(clients_cross_mount_points).sagafs_only().stock_kernel_only(),
    case!(clients_keep_their_files_through_a_move).sagafs_only().stock_kernel_only(),
    case!(an_export_outlasts_a_rename_and_a_restart).sagafs_only().stock_kernel_only(),
];

const HOME: &str = "/srv/sagafs/home";
const NOBODY: u32 = 65534;

fn root_is_squashed_and_other_clients_are_refused(filesystem: &Filesystem) -> Outcome {
    let _server = Server::start()?;
    let home = create(filesystem, "home", "");
    chmod(&home.0, 0o777)?;
    fs::write(home.path("secret"), "data")?;
    chmod(home.path("secret"), 0o600)?;
    drop(home);

    // A connection to the loopback comes from 127.0.0.1.
    sagafs("export /mnt home 127.0.0.9");
    for version in VERSIONS {
        let refusal =
            Client::with(HOME, &format!("vers={version}")).err().ok_or("it was mounted")?;
        assert!(refusal.contains("access denied") || refusal.contains("No such file"), "{refusal}");
    }
    let report = json(&format!("export /mnt home {LOOPBACK}"));
    assert_eq!(report["url"], format!("nfs://{LOOPBACK}{HOME}"));
    let command = report["mount_command"].as_str().ok_or("no command")?;
    let printed = format!("{command} && test -e /mnt/secret && umount /mnt");
    run("unshare", &["--mount", "sh", "-c", &printed]);
    for version in VERSIONS {
        let client = Client::mount(HOME, version);
        assert_errno(fs::read(client.path("secret")), Errno::ACCESS);
        fs::write(client.path(version), "")?;
        assert_eq!(fs::metadata(format!("{HOME}/{version}"))?.uid(), NOBODY);
    }

    sagafs(&format!("export /mnt home {LOOPBACK} --read-only --no-root-squash"));
    let client = Client::mount(HOME, "3");
    assert_file(client.path("secret"), b"data");
    assert_errno(fs::write(client.path("new"), ""), Errno::ROFS);
    drop(client);
    sagafs("unexport /mnt home");
    assert!(Client::with(HOME, "vers=3").is_err());
    Ok(())
}

/// Checks that `find` lists `files` regular files, and never one identity for two paths.
#[track_caller]
fn assert_distinct(top: &str, files: usize) {
    let (listing, mut seen) = (run("find", &[top, "-printf", "%D:%i %y %P\n"]), HashMap::new());
    for (identity, path) in listing.lines().filter_map(|line| line.split_once(' ')) {
        assert_eq!(seen.insert(identity, path), None, "{path} has the same numbers:\n{listing}");
    }
    assert_eq!(seen.values().filter(|path| path.starts_with('f')).count(), files, "{listing}");
}

/// The filesets use the same vnode numbers, and a clone has the very same files as its source.
fn export_a_tree(filesystem: &Filesystem) -> Outcome {
    for name in ["home", "alice", "papers"] {
        fs::write(create(filesystem, name, "").path("file"), name)?;
    }
    sagafs("clone /mnt papers");
    let home = Mounted::new(filesystem, "home");
    for (path, name) in [("alice", "alice"), ("alice/papers", "papers"), ("old", "papers.backup")] {
        sagafs(&format!("mkmount {}/{path} {name}", home.0));
    }
    drop(home);
    sagafs(&format!("export /mnt home {LOOPBACK} --no-root-squash"));
    Ok(())
}

fn clients_cross_mount_points(filesystem: &Filesystem) -> Outcome {
    let _server = Server::start()?;
    export_a_tree(filesystem)?;
    let unmount_below = || {
        run("exportfs", &["-f"]);
        ["alice", "old"]
            .map(|name| attempt("umount", &["--recursive", "--lazy", &format!("{HOME}/{name}")]))
    };
    assert_distinct(HOME, 4);
    for version in VERSIONS {
        unmount_below();
        let client = Client::mount(HOME, version);
        // The client has entered no mount point yet, so version 3 shows each with its parent's device.
        assert_distinct(&client.0, 4);
        assert_file(client.path("old/file"), b"papers");
        assert_errno(fs::write(client.path("old/new"), ""), Errno::ROFS);

        // The server mounts a fileset again for a handle that it gave out before.
        let file = open(client.path("alice/papers/file"))?;
        unmount_below();
        file.write_all_at(version.as_bytes(), 0)?;
        file.sync_all()?;
        assert!(fs::read_to_string(format!("{HOME}/alice/papers/file"))?.starts_with(version));
    }
    sagafs("unexport /mnt home");
    Ok(())
}

fn clients_keep_their_files_through_a_move(filesystem: &Filesystem) -> Outcome {
    let (_other, _server) = (Second::mounted()?, Server::start()?);
    fs::create_dir(create(filesystem, "home", "").path("d"))?;
    sagafs(&format!("export /mnt home {LOOPBACK} --no-root-squash"));
    let clients = VERSIONS.map(|version| Client::mount(HOME, version));
    let files = clients
        .iter()
        .zip(VERSIONS)
        .map(|(client, name)| synced(client.path("d").join(name), b"before"));
    let files = files.collect::<Result<Vec<File>, _>>()?;

    sagafs(&format!("move /mnt home {SMALL_DISK}"));
    sagafs(&format!("export {SMALL_DISK} home {LOOPBACK} --no-root-squash"));
    drop_caches()?;
    for (file, version) in files.into_iter().zip(VERSIONS) {
        file.write_all_at(b" and after", 6)?;
        file.sync_all()?;
        assert_file(Second::fileset("home").path("d").join(version), b"before and after");
    }
    drop(clients);
    sagafs(&format!("unexport {SMALL_DISK} home"));
    Ok(())
}

fn an_export_outlasts_a_rename_and_a_restart(filesystem: &Filesystem) -> Outcome {
    let server = Server::start()?;
    fs::write(create(filesystem, "home", "").path("file"), "the first one's")?;
    sagafs(&format!("export /mnt home {LOOPBACK} --no-root-squash"));
    let client = Client::mount(HOME, "3");
    let file = File::open(client.path("file"))?;
    sagafs("rename /mnt home renamed");
    fs::write(create(filesystem, "home", "").path("file"), "another's")?;

    server.pause();
    run("exportfs", &["-ua"]);
    run("umount", &[HOME]);
    // There is no udev to lead from the UUID in fstab to the disk.
    let options = run("findmnt", &["--fstab", "--noheadings", "--output", "OPTIONS", HOME]);
    run("mount", &["-t", "sagafs", "-o", options.trim(), filesystem.device, HOME]);
    run("exportfs", &["-r"]);
    server.resume()?;

    drop_caches()?;
    assert_eq!(std::io::read_to_string(file)?, "the first one's");
    drop(client);
    sagafs("unexport /mnt renamed");
    Ok(())
}
