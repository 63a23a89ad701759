// SPDX-License-Identifier: GPL-2.0

//! What a client keeps while the server stops, remounts or crashes.

use std::fs::{self, File};
use std::os::unix::fs::{symlink, FileExt, MetadataExt};

use rustix::fs::OFlags;

use super::*;

pub const TESTS: &[Test] = &[
    case!(handles_and_cookies_survive).stock_kernel_only(),
    case!(a_deleted_file_is_stale).stock_kernel_only(),
    case!(what_was_acknowledged_survives_a_crash).stock_kernel_only(),
];

/// Only a handle can then find a file: nothing of it is left in the server's memory.
fn restart(server: &Server, filesystem: &Filesystem) -> Outcome {
    server.pause();
    filesystem.remount();
    drop_caches()?;
    server.resume()
}

fn handles_and_cookies_survive(filesystem: &Filesystem) -> Outcome {
    let all: Vec<_> = (0..1500).map(|number| format!("{number:060}")).collect();
    fs::create_dir_all("a/b/list")?;
    all.iter().try_for_each(|name| fs::write(format!("a/b/list/{name}"), ""))?;
    let server = serve()?;
    let clients = VERSIONS.map(|version| Client::mount(MOUNT_POINT, version));
    let mut held = Vec::new();
    for (client, version) in clients.iter().zip(VERSIONS) {
        let file = synced(client.path(&format!("a/b/{version}")), b"before")?;
        let mut listing =
            fs::read_dir(client.path("a/b/list"))?.map(|it| it.map(|it| it.file_name()));
        let seen = listing.by_ref().take(300).collect::<Result<Vec<_>, _>>()?;
        held.push((version, file, listing, seen));
    }
    // A cookie that only counted entries would now skip some.
    held[0]
        .3
        .iter()
        .try_for_each(|name| fs::remove_file(std::path::Path::new("a/b/list").join(name)))?;
    fs::rename("a/b", "moved")?;
    restart(&server, filesystem)?;

    for (version, file, listing, mut seen) in held {
        file.write_all_at(b" and after", 6)?;
        file.sync_all()?;
        seen.extend(listing.collect::<Result<Vec<_>, _>>()?);
        seen.sort();
        assert!(
            seen.iter().eq(all.iter().map(String::as_str)),
            "version {version} listed {}",
            seen.len()
        );
        assert_file(format!("moved/{version}"), b"before and after");
    }
    Ok(())
}

fn a_deleted_file_is_stale(_: &Filesystem) -> Outcome {
    for_each_version(|_, remote| {
        fs::write("file", "old")?;
        fs::create_dir("directory")?;
        // An open of version 4 would keep the file alive at the server, as a local one does.
        let hold =
            |name| rustix::fs::open(remote.join(name), OFlags::PATH | OFlags::CLOEXEC, 0.into());
        let held = [hold("file")?, hold("directory")?];
        fs::remove_file("file").and(fs::remove_dir("directory"))?;
        fs::write("file", "new").and(fs::create_dir("directory"))?;
        for file in held {
            let ask = rustix::fs::AtFlags::EMPTY_PATH | rustix::fs::AtFlags::STATX_FORCE_SYNC;
            assert_errno(
                rustix::fs::statx(file, "", ask, rustix::fs::StatxFlags::BASIC_STATS),
                Errno::STALE,
            );
        }
        assert_file(remote.join("file"), b"new");
        Ok(())
    })
}

/// A client never repeats a change of names or status, so each must be durable when it is answered.
fn what_was_acknowledged_survives_a_crash(filesystem: &Filesystem) -> Outcome {
    type Check = fn() -> std::io::Result<bool>;
    let server = serve()?;
    let client = Client::mount(MOUNT_POINT, "3");
    let remote = |name| client.path(name);
    let steps: [(&dyn Fn() -> std::io::Result<()>, Check); 5] = [
        (&|| fs::write(remote("file"), pattern(1, MIB)), || {
            Ok(fs::read("file")? == pattern(1, MIB))
        }),
        (&|| chmod(remote("file"), 0o600), || Ok(fs::metadata("file")?.mode() == 0o100600)),
        (&|| symlink("file", remote("link")), || fs::exists("link")),
        (&|| fs::rename(remote("link"), remote("renamed")), || fs::exists("renamed")),
        (&|| fs::remove_file(remote("renamed")), || Ok(!fs::exists("renamed")?)),
    ];
    // A later step would commit an earlier one, so each has a crash of its own.
    for (index, (change, is_there)) in steps.into_iter().enumerate() {
        change()?;
        ioctls::shut_down(&File::open(".")?, ioctls::FLUSH_NOTHING)?;
        restart(&server, filesystem)?;
        assert!(is_there()?, "step {index} was lost");
    }
    Ok(())
}
