//! What to do next, after a failure that the system or the core reported in its own words.

use rustix::io::Errno;
use sagafs_core::Error;

/// The end of the line that reports `error`.
pub fn after(error: &anyhow::Error) -> &'static str {
    let cause = error.root_cause();
    if let Some(error) = cause.downcast_ref::<Error>() {
        return after_core(error);
    }
    let errno = cause.downcast_ref().and_then(Errno::from_io_error);
    match errno.or(cause.downcast_ref().copied()) {
        Some(Errno::ACCESS | Errno::PERM) if !rustix::process::geteuid().is_root() => "; use sudo",
        Some(Errno::NOENT | Errno::NOTDIR) => "; check the path",
        Some(Errno::EXIST) => "; remove it, or name another place",
        Some(Errno::NOSPC | Errno::DQUOT) => "; make room there, and run it again",
        Some(Errno::ROFS) => "; remount that read-write, or name another place",
        Some(Errno::IO) => "; `dmesg` may say why",
        _ => "",
    }
}

fn after_core(error: &Error) -> &'static str {
    match error {
        Error::NotFound => "; `sagafs ls` shows what is there",
        Error::NoSpace => "; delete a clone, or enlarge the device and run `sagafs grow`",
        _ if error.is_damage() => "; run fsck.sagafs on the unmounted aggregate",
        _ => "",
    }
}
