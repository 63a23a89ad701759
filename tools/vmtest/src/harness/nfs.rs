// SPDX-License-Identifier: GPL-2.0

//! The kernel's NFS server and client, on the guest's loopback.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::{attempt, run, wait_until, Outcome};

pub const LOOPBACK: &str = "127.0.0.1";
pub const VERSIONS: [&str; 2] = ["3", "4.2"];

/// Has the process id of each daemon that runs, for [`clean_up`].
const DAEMONS: &str = "/run/nfs-daemons";

const PREPARE: &str = "ip link set lo up
    modprobe --all nfsd nfsv3 nfsv4
    mkdir -p /run/rpc_pipefs /run/rpcbind /etc/exports.d
    # virtme-ng covers this file with mounts, so that it cannot be replaced.
    while umount /etc/fstab; do :; done
    mount -t nfsd nfsd /proc/fs/nfsd
    mount -t rpc_pipefs sunrpc /run/rpc_pipefs
    # A caller's groups are those that its client sends: most of the tests' users have no account.
    nfsconf --set mountd manage-gids n";

/// The server and its daemons. Dropping it stops them, and ends every export.
pub struct Server {
    daemons: Vec<Child>,
}

impl Server {
    pub fn start() -> Outcome<Self> {
        if !Path::new("/proc/fs/nfsd/threads").exists() {
            run("sh", &["-ec", PREPARE]);
        }
        // The server would wait for the clients of an earlier test to come back.
        attempt("rm", &["-rf", "/var/lib/nfs/nfsdcld"]);
        let mut server = Self { daemons: Vec::new() };
        server.spawn("nfsdcld", &["--foreground"])?;
        server.spawn("rpcbind", &["-f"])?;
        let registered = || attempt("rpcinfo", &["-p", LOOPBACK]).stdout;
        wait_until("rpcbind answers", || !registered().is_empty());
        server.spawn("rpc.statd", &["--foreground", "--no-notify"])?;
        server.spawn("rpc.mountd", &["--foreground"])?;
        wait_until("the daemons have registered", || {
            let list = String::from_utf8_lossy(&registered()).into_owned();
            list.contains("status") && list.contains("mountd")
        });
        server.resume()?;
        Ok(server)
    }

    fn spawn(&mut self, program: &str, args: &[&str]) -> Outcome {
        let log = File::create(format!("/tmp/{program}.log"))?;
        let mut daemon = Command::new(program);
        daemon.args(args).current_dir("/").process_group(0).stdout(Stdio::null()).stderr(log);
        self.daemons.push(daemon.spawn()?);
        let ids: Vec<_> = self.daemons.iter().map(|daemon| daemon.id().to_string()).collect();
        Ok(fs::write(DAEMONS, ids.join(" "))?)
    }

    /// Exports a directory to the loopback, with root trusted. Each needs an `fsid` of its own.
    #[track_caller]
    pub fn export(&self, directory: &str, fsid: u32) {
        let options = format!("rw,no_root_squash,no_subtree_check,crossmnt,fsid={fsid}");
        run("exportfs", &["-o", &options, &format!("{LOOPBACK}:{directory}")]);
    }

    /// Stops the kernel's server, which forgets its clients and lets go of every filesystem.
    #[track_caller]
    pub fn pause(&self) {
        run("rpc.nfsd", &["0"]);
        run("exportfs", &["-f"]);
    }

    pub fn resume(&self) -> Outcome {
        run("rpc.nfsd", &["--host", LOOPBACK, "4"]);
        // No test holds a lock of version 3 across a restart. Version 4 ends its own grace period.
        Ok(fs::write("/proc/fs/lockd/nlm_end_grace", "Y")?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        clean_up();
        self.daemons.iter_mut().for_each(|daemon| drop(daemon.wait()));
    }
}

/// Stops a server that is running, if one is.
pub fn clean_up() {
    let Ok(daemons) = fs::read_to_string(DAEMONS) else { return };
    let script = format!(
        "umount --all --force --lazy --types nfs,nfs4; rpc.nfsd 0; \
         rm -f {DAEMONS} /etc/exports.d/*; exportfs -ua; exportfs -f; kill -KILL {daemons}"
    );
    attempt("sh", &["-c", &script]);
}

/// A mount of an export, with caches of its own. Dropping it unmounts it.
pub struct Client(pub String);

impl Client {
    #[track_caller]
    pub fn mount(directory: &str, version: &str) -> Self {
        Self::with(directory, &format!("vers={version}")).expect("cannot mount the export")
    }

    /// The error is what mount(8) printed.
    pub fn with(directory: &str, options: &str) -> Result<Self, String> {
        let point = format!("/tmp/nfs-{:x}", fastrand::u32(..));
        let source = format!("{LOOPBACK}:{directory}");
        let options = format!("nosharecache,retry=0,{options}");
        let output = attempt("mount", &["--mkdir", "-t", "nfs", "-o", &options, &source, &point]);
        match output.status.success() {
            true => Ok(Self(point)),
            false => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        Path::new(&self.0).join(name)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            run("umount", &["--recursive", &self.0]);
        }
    }
}
