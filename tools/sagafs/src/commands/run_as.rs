//! `sagafs as`.

use crate::acl::who::Who;
use crate::text::name::escape;
use crate::text::output;
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{self, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{geteuid, Gid, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use sagafs_core::acl::IDENTITY_UIDS;
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

/// The identities of this boot, in hexadecimal. That on line N has the Nth of [`IDENTITY_UIDS`].
const TABLE: &str = "/run/sagafs-identities";
/// Whoever possesses the key may view, read and find it. No one may do more.
const KEY_PERMISSIONS: libc::c_long = 0x0b00_0000;

/// Run a command as a foreign, delegated or unauthenticated identity
///
/// This needs root. The command runs under a uid that is reserved for that identity, with no groups
/// and no capabilities, and cannot gain any. It keeps the environment and the open files.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs as --cell 6f1c2a90-5b7e-4d11-9c3a-0e8d4b2f7a65 --principal 7 --group 20 -- ls /mnt
  sagafs as --principal printer --for alice -- cat /mnt/report.txt
  sagafs as --unauthenticated -- cat /mnt/public/index.html")]
pub struct RunAs {
    #[command(flatten)]
    who: Who,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl RunAs {
    /// Returns only if the command did not start, and then with the status that `env` would give.
    pub fn run(self) -> ExitCode {
        if let Err(error) = self.who.chain().and_then(|chain| assume(&chain.encode()?)) {
            output::warn(format_args!("{error:#}"));
            return ExitCode::from(125);
        }
        let program = &self.command[0];
        let error = Command::new(program).args(&self.command[1..]).exec();
        output::warn(format_args!("cannot run {}: {error}", escape(program.as_encoded_bytes())));
        ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
    }
}

fn assume(identity: &[u8]) -> Result<()> {
    let needed = CapabilitySet::SYS_ADMIN
        | CapabilitySet::SETUID
        | CapabilitySet::SETGID
        | CapabilitySet::SETPCAP;
    if !geteuid().is_root() || !thread::capabilities(None)?.effective.contains(needed) {
        bail!("taking an identity needs root, with its capabilities; use sudo");
    }
    let uid = uid_for(Path::new(TABLE), identity).with_context(|| format!("cannot use {TABLE}"))?;
    add_key(uid, identity).map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::NODEV) => {
            anyhow!("the module is not loaded, or is too old; run `modprobe sagafs`")
        }
        Some(Errno::PERM) => {
            anyhow!("only the machine's root can take an identity, not a container's")
        }
        _ => anyhow!("cannot add the identity's key: {error}"),
    })?;
    drop_privileges(uid).with_context(|| format!("cannot become uid {uid}"))
}

/// The uid that `identity` has in `table`, to which it is added if need be. No uid is given twice,
/// since processes that share one can trace each other, and so use each other's keys.
fn uid_for(table: &Path, identity: &[u8]) -> Result<u32> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut file = File::from(fs::open(table, flags, Mode::RUSR | Mode::WUSR)?);
    let status = file.metadata()?;
    if status.uid() != geteuid().as_raw() || status.mode() & 0o077 != 0 {
        bail!("it must belong to root and have the mode 600");
    }
    fs::flock(&file, FlockOperation::LockExclusive)?;
    let mut text = String::new();
    file.read_to_string(&mut text)?;
    // A line that was cut short was never given out.
    text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
    let wanted = hex::encode(identity);
    let known = text.lines().position(|line| line == wanted);
    let uid = IDENTITY_UIDS.clone().nth(known.unwrap_or_else(|| text.lines().count()));
    let uid = uid.context("every reserved uid has been given out since the machine started")?;
    if known.is_none() {
        file.set_len(text.len() as u64)?;
        file.write_all(format!("{wanted}\n").as_bytes())?;
    }
    Ok(uid)
}

/// Gives this process a new session keyring that holds only the identity.
fn add_key(uid: u32, identity: &[u8]) -> io::Result<()> {
    use libc::{c_long, syscall, SYS_add_key, SYS_keyctl};
    let checked = |result| if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) };
    let (kind, description) = (c"sagafs".as_ptr(), CString::new(uid.to_string())?);
    let (payload, length) = (identity.as_ptr(), identity.len());
    let (join, limit) =
        (libc::KEYCTL_JOIN_SESSION_KEYRING as c_long, libc::KEYCTL_SETPERM as c_long);
    // SAFETY: The kernel only reads the two C strings and the `length` bytes of the payload.
    unsafe {
        let ring = checked(syscall(SYS_keyctl, join, std::ptr::null::<u8>()))?;
        let key = checked(syscall(SYS_add_key, kind, description.as_ptr(), payload, length, ring))?;
        checked(syscall(SYS_keyctl, limit, key, KEY_PERMISSIONS)).map(drop)
    }
}

/// These calls change one thread, which is the one that `exec` keeps.
fn drop_privileges(id: u32) -> rustix::io::Result<()> {
    thread::set_no_new_privs(true)?;
    for number in 0..u64::BITS {
        let capability = CapabilitySet::from_bits_retain(1 << number);
        match thread::remove_capability_from_bounding_set(capability) {
            // The kernel has no more.
            Err(Errno::INVAL) if number > 0 => break,
            outcome => outcome?,
        }
    }
    thread::clear_ambient_capability_set()?;
    let (uid, gid, none) = (Uid::from_raw(id), Gid::from_raw(id), CapabilitySet::empty());
    thread::set_thread_groups(&[])?;
    thread::set_thread_res_gid(gid, gid, gid)?;
    thread::set_thread_res_uid(uid, uid, uid)?;
    thread::set_capabilities(
        None,
        CapabilitySets { effective: none, permitted: none, inheritable: none },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn each_identity_keeps_a_uid_of_its_own() {
        let dir = tempfile::tempdir().unwrap();
        let table = &dir.path().join("table");
        let mut uids: Vec<_> = std::thread::scope(|scope| {
            let start = |byte| scope.spawn(move || uid_for(table, &[byte]).unwrap());
            let threads: Vec<_> = (0..16).map(start).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert_eq!(uid_for(table, &[5]).unwrap(), uids[5]);
        uids.sort();
        assert_eq!(uids, Vec::from_iter(IDENTITY_UIDS.clone().take(16)));

        File::options().append(true).open(table).unwrap().write_all(b"ab").unwrap();
        assert_eq!(uid_for(table, &[0xcd]).unwrap(), uids[15] + 1);
        assert_eq!(uid_for(table, &[0xab, 0xcd]).unwrap(), uids[15] + 2);

        std::fs::set_permissions(table, PermissionsExt::from_mode(0o666)).unwrap();
        assert!(uid_for(table, &[5]).is_err());
    }
}
