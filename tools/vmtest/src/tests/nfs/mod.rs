// SPDX-License-Identifier: GPL-2.0

//! What Documentation/nfs.rst promises, with the kernel's server and client on the loopback.

pub mod exports;
pub mod restarts;
pub mod sharing;
pub mod suites;

use crate::harness::nfs::*;
use crate::harness::*;

/// Starts a server that exports the filesystem under test.
fn serve() -> Outcome<Server> {
    let server = Server::start()?;
    server.export(MOUNT_POINT, 1);
    Ok(server)
}

/// Runs `body` for each version, in a new directory of the export. It gets that directory's path at
/// the client, and has it as its working directory at the server.
fn for_each_version(body: impl Fn(&Server, &std::path::Path) -> Outcome) -> Outcome {
    let server = serve()?;
    for version in VERSIONS {
        let directory = format!("{MOUNT_POINT}/{version}");
        std::fs::create_dir(&directory)?;
        std::env::set_current_dir(directory)?;
        body(&server, &Client::mount(MOUNT_POINT, version).path(version))?;
    }
    Ok(std::env::set_current_dir(MOUNT_POINT)?)
}
