//! Making the ioctls of `include/uapi/linux/sagafs.h`, which `build.rs` translates into Rust.

use rustix::ioctl::{ioctl, opcode, Ioctl, IoctlOutput, Opcode};
use std::ffi::c_void;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};

pub use header::*;

/// The argument of an ioctl.
///
/// # Safety
///
/// Any bytes are a valid value, and the ioctl writes no memory but its argument, and the buffer
/// that [`export`] lends it.
pub unsafe trait Request: Sized {
    const OPCODE: Opcode;
}

struct Call<'a, T>(&'a mut T);

// SAFETY: the pointer is to a `T`, which is what `T::OPCODE` reads and writes.
unsafe impl<T: Request> Ioctl for Call<'_, T> {
    type Output = IoctlOutput;
    const IS_MUTATING: bool = true;

    fn opcode(&self) -> Opcode {
        T::OPCODE
    }

    fn as_ptr(&mut self) -> *mut c_void {
        std::ptr::from_mut(self.0).cast()
    }

    unsafe fn output_from_ptr(
        number: IoctlOutput,
        _: *mut c_void,
    ) -> rustix::io::Result<IoctlOutput> {
        Ok(number)
    }
}

/// Makes the ioctl of `T` on a file of sagafs, with an argument that is zeros but for `fill`.
pub fn call<T: Request>(file: impl AsFd, fill: impl FnOnce(&mut T)) -> rustix::io::Result<T> {
    let (request, outcome) = exchange(file, fill);
    outcome.map(|()| request)
}

/// Like [`call`], for an ioctl that fills in its argument even when it fails.
pub fn exchange<T: Request>(
    file: impl AsFd,
    fill: impl FnOnce(&mut T),
) -> (T, rustix::io::Result<()>) {
    // SAFETY: any bytes are a valid `Request`.
    let mut request = unsafe { std::mem::zeroed() };
    fill(&mut request);
    // SAFETY: the opcode carries the size of `T`, and the module writes no more than that.
    let outcome = unsafe { ioctl(file, Call(&mut request)) };
    (request, outcome.map(drop))
}

/// Like [`exchange`], for an operation that `fill` describes on each of `subjects`.
pub fn administer<T>(
    file: impl AsFd,
    subjects: &[T],
    fill: impl Fn(&T, &mut Operation),
) -> (Administer, rustix::io::Result<()>) {
    // SAFETY: it holds only integers.
    let mut operations: Vec<Operation> =
        subjects.iter().map(|_| unsafe { std::mem::zeroed() }).collect();
    subjects.iter().zip(&mut operations).for_each(|(subject, out)| fill(subject, out));
    exchange(file, |batch: &mut Administer| {
        (batch.count, batch.operations) = (operations.len() as u64, operations.as_ptr() as u64);
    })
}

/// Like [`call`], for the ioctl that opens a file.
pub fn open_past(file: impl AsFd, mut request: Past) -> rustix::io::Result<OwnedFd> {
    // SAFETY: the opcode carries the size of the request, and returns a new descriptor.
    unsafe { ioctl(file, Call(&mut request)).map(|number| OwnedFd::from_raw_fd(number)) }
}

/// Like [`exchange`], for the ioctl that fills `batch`.
pub fn export(
    file: impl AsFd,
    batch: &mut [u8],
    fill: impl FnOnce(&mut Export),
) -> (Export, rustix::io::Result<()>) {
    exchange(file, |export: &mut Export| {
        fill(export);
        (export.buffer, export.size) = (batch.as_mut_ptr() as u64, batch.len() as u64);
    })
}

macro_rules! request {
    ($argument:ident = $number:literal) => {
        // SAFETY: `build.rs` admits only integers as fields. Of the header's structures, only
        // `Export` has an address to write to.
        unsafe impl Request for $argument {
            const OPCODE: Opcode = opcode::read_write::<$argument>(IOC_MAGIC as u8, $number);
        }
    };
}

/// The header's constants without `SAGAFS_`, and its structures: `sagafs_status` is `Status`.
#[allow(dead_code, unused_braces, clippy::unnecessary_cast)]
mod header {
    use super::{opcode, Opcode, Request};

    include!(concat!(env!("OUT_DIR"), "/uapi.rs"));
}

#[cfg(test)]
mod tests {
    use super::*;
    use sagafs_core::format::{FileFlags, Step, VnodeId, BATCH_MAX, BATCH_MIN, STATFS_MAGIC};
    use sagafs_core::{Error, Parts};
    use std::process::Command;

    /// What the core encodes by itself.
    fn transfer_facts() -> Vec<(String, u64)> {
        let (target, name, bytes) = (VnodeId(2), &b"name"[..], &b"bytes"[..]);
        let status = sagafs_core::format::Status::decode(
            b"\xa4\x81\x0e\x07\0\x01\0\0\x09\0\0\0\0\0\x01\x0a\0\0\0\0",
        )
        .unwrap();
        let steps = [
            ("UNLINK", Step::Unlink { offset: 2, target, name }),
            ("DELETE", Step::Delete),
            ("VNODE", Step::Vnode { status, target: &[] }),
            ("XATTR", Step::Xattr { name, value: bytes }),
            ("REMOVE_XATTR", Step::RemoveXattr { name }),
            ("COPY_XATTR", Step::CopyXattr { from: target, name }),
            ("HOLE", Step::Hole { block: 0, count: 1 }),
            ("DATA", Step::Data { block: 0, bytes }),
            ("INLINE", Step::Inline { block: 0, bytes }),
            ("EXTENT", Step::Extent { block: 0, count: 1 }),
            ("ENTRY", Step::Entry { offset: 2, target, name }),
            ("END", Step::End { next_vnode: target, version: 0 }),
        ];
        let encode = |step: Step<'_>| {
            let mut encoded = vec![0; step.size()];
            step.encode(VnodeId::ROOT, &mut &mut encoded[..]);
            encoded
        };
        let mut facts: Vec<_> = steps
            .iter()
            .map(|(name, step)| (format!("SAGAFS_STEP_{name}"), encode(*step)[4].into()))
            .collect();
        let vnode = &encode(steps[2].1)[16..];
        let place = |value: u8| vnode.iter().position(|&byte| byte == value).unwrap() as u64;
        let others = [
            ("sizeof(struct sagafs_step)", Step::Delete.size() as u64),
            ("sizeof(struct sagafs_vnode)", vnode.len() as u64),
            ("offsetof(struct sagafs_vnode, uid)", place(7)),
            ("offsetof(struct sagafs_vnode, uniquifier)", place(9)),
            ("offsetof(struct sagafs_vnode, seconds)", place(5)),
            ("SAGAFS_MARK_GUARDED", FileFlags::GUARDED.bits().into()),
            ("SAGAFS_MARK_STREAM", FileFlags::STREAM.bits().into()),
            ("SAGAFS_MOVES_MAX", sagafs_core::format::MOVES_MAX as u64),
            ("SAGAFS_ROLE_HISTORY", sagafs_core::format::Role::History as u64),
            ("SAGAFS_BATCH_MIN", BATCH_MIN as u64),
            ("SAGAFS_BATCH_MAX", BATCH_MAX as u64),
            ("SAGAFS_PART_UNLINKS", Parts::UNLINKS.0),
            ("SAGAFS_PART_VNODES", Parts::VNODES.0),
            ("SAGAFS_PART_XATTRS", Parts::XATTRS.0),
            ("SAGAFS_PART_DATA", Parts::DATA.0),
            ("SAGAFS_PART_EXTENTS", Parts::EXTENTS.0),
            ("SAGAFS_PART_ENTRIES", Parts::ENTRIES.0),
            ("SAGAFS_PART_UNNAMED", Parts::UNNAMED.0),
        ];
        facts.extend(others.map(|(name, value)| (name.into(), value)));
        let causes = [
            ("MOUNTED", Error::Busy),
            ("CLAIMED", Error::Claimed),
            ("GUARDED", Error::Guarded),
            ("EXISTS", Error::Exists),
            ("CHANGED", Error::Changed),
            ("NO_SPACE", Error::NoSpace),
        ];
        facts.extend(causes.map(|(name, it)| (format!("SAGAFS_CAUSE_{name}"), it.code().into())));
        let flags = [
            ("IMMUTABLE", FileFlags::IMMUTABLE),
            ("APPEND", FileFlags::APPEND),
            ("NODUMP", FileFlags::NO_DUMP),
            ("NOATIME", FileFlags::NO_ATIME),
            ("SYNC", FileFlags::SYNC),
            ("DIRSYNC", FileFlags::DIRECTORY_SYNC),
            ("GUARDED", FileFlags::GUARDED),
            ("STREAM", FileFlags::STREAM),
        ];
        facts.extend(flags.map(|(name, it)| (format!("SAGAFS_VNODE_{name}"), it.bits().into())));
        facts
    }

    #[test]
    fn matches_the_header() {
        let mut facts: Vec<_> = CHECKS.iter().map(|&(c, value)| (c.to_owned(), value)).collect();
        facts.push(("SAGAFS_SUPER_MAGIC".into(), STATFS_MAGIC.into()));
        facts.extend(transfer_facts());
        let mut program = String::from("#include <stddef.h>\n#include <linux/sagafs.h>\n");
        for (expression, value) in facts {
            program += &format!("_Static_assert({expression} == {value}ull, \"{expression}\");\n");
        }
        let source = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
        std::fs::write(&source, program).unwrap();
        let include = concat!(env!("CARGO_MANIFEST_DIR"), "/../../include/uapi");
        // A 32-bit caller must see the same layouts. Its `asm` headers are those of the host.
        let narrow = ["-m32", "-ffreestanding", "-idirafter", "/usr/include/x86_64-linux-gnu"];
        for width in
            [&[][..]].into_iter().chain(cfg!(target_arch = "x86_64").then_some(&narrow[..]))
        {
            let mut compiler = Command::new("cc");
            compiler.args(width).args(["-fsyntax-only", "-I", include]).arg(source.path());
            let output = compiler.output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
    }
}
