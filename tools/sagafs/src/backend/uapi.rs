//! `include/uapi/linux/sagafs.h` in Rust, so that building the tools needs no libclang.
//!
//! The macros also list what they declare, and a test has the C compiler check it all.

use rustix::ioctl::{ioctl, opcode, Ioctl, IoctlOutput, Opcode};
use std::ffi::c_void;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};

const IOC_MAGIC: u8 = 0xd5;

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

macro_rules! constants {
    ($($name:ident = $value:expr,)*) => {
        $(pub const $name: u64 = $value;)*

        #[cfg(test)]
        const CONSTANTS: &[(&str, u64)] = &[$((stringify!($name), $name)),*];
    };
}

macro_rules! structures {
    ($($name:ident $(= $number:literal)? { $($field:ident: $type:ty,)* })*) => {
        $(
            #[repr(C)]
            pub struct $name { $(pub $field: $type,)* }

            // SAFETY: the structures hold only integers, and only `Export` has an address to write to.
            $(unsafe impl Request for $name {
                const OPCODE: Opcode = opcode::read_write::<$name>(IOC_MAGIC, $number);
            })?
        )*

        /// C expressions, and the values that they have here.
        #[cfg(test)]
        fn layouts() -> Vec<(String, u64)> {
            let mut facts = Vec::new();
            $(
                let name = stringify!($name);
                let c = format!("struct sagafs_{}", name.to_lowercase());
                facts.push((format!("sizeof({c})"), size_of::<$name>() as u64));
                $(
                    let (field, offset) = (stringify!($field), std::mem::offset_of!($name, $field));
                    facts.push((format!("offsetof({c}, {field})"), offset as u64));
                    facts.push((format!("sizeof((({c} *)0)->{field})"), size_of::<$type>() as u64));
                )*
                $(
                    let number = format!("SAGAFS_IOC_{}", name.to_uppercase());
                    facts.push((format!("_IOC_NR({number})"), $number));
                    facts.push((number, $name::OPCODE.into()));
                )?
            )*
            facts
        }
    };
}

constants! {
    STATE_HALTED = 1,
    STATE_JOURNAL_DAMAGED = 2,
    STATE_DEVICE_AWAY = 4,
    STATE_DEVICE_FULL = 8,
    STATE_DAMAGED = 0x10,
    FILESET_DAMAGED = 1,
    FILESET_INCONSISTENT = 2,
    FILESET_OFFLINE = 4,
    FILESET_MOUNTED = 8,
    FILESET_GUARDED = 0x10,
    FILESET_CUT = 0x20,
    FILESET_BEING_READ = 0x40,
    INFO_SETTLE = 1,
    LIST_DELETED = 1,
    CLONES_DAMAGED = 1,
    DROPPED_OWN = 1,
    OP_CREATE = 1,
    OP_CLONE = 2,
    OP_RECLONE = 3,
    OP_SET = 4,
    OP_RENAME = 5,
    OP_DELETE = 6,
    OP_SWAP = 7,
    OP_ROLLBACK = 8,
    OP_BEGIN = 9,
    OP_FINISH = 10,
    OP_IDENTIFY = 11,
    OP_EVICT = 12,
    OP_EXPECT = 13,
    OP_STAMP = 14,
    OPEN_READ = 1,
    OPEN_BUILD = 2,
    OPEN_BUSY = 3,
    OPERATIONS_MAX = 256,
    MOVE_RENAME = 1,
    MOVE_UNLINK = 2,
    MOVE_DISCARD = 3,
    MOVE_WITHDRAW = 4,
    IF_ABSENT = 1,
    IF_VERSION = 2,
    TOKEN_FORGET = 1,
    MARK_COVERED = 0x100,
    MARK_CUT = 0x200,
    NAMES_REVERSE = 1,
    SCRUB_NOTHING = 0,
    SCRUB_FINISHED = 1,
    SCRUB_HEALED = 2,
    SCRUB_BAD_COPY = 3,
    SCRUB_BAD_CATALOG = 4,
    SCRUB_BAD_NODE = 5,
    SCRUB_BAD_DATA = 6,
}

structures! {
    Status = 1 {
        flags: u64,
        state: u64,
        uuid: [u8; 16],
        cell: [u8; 16],
        label: [u8; 256],
        created: i64,
        generation: u64,
        total_blocks: u64,
        free_blocks: u64,
        live_blocks: u64,
        segments: u64,
        free_segments: u64,
        catalog_segments: u64,
        retired_segments: u64,
        histogram: [u64; 10],
        user_bytes: u64,
        written_blocks: u64,
        moved_blocks: u64,
        cleaned_segments: u64,
        commits: u64,
        read_errors: u64,
        write_errors: u64,
        checksum_errors: u64,
        lost_writes: u64,
        dropped_changes: u64,
        format: u64,
        reserved: [u64; 13],
    }
    Policy {
        write_delay: u32,
        keep: [u16; 5],
        reserved: u16,
        group: [u8; 32],
    }
    Fileset {
        id: u64,
        state: u64,
        name: [u8; 112],
        created: i64,
        version: u64,
        vnodes: u64,
        stored_bytes: u64,
        public_id: u64,
        clone_of: u64,
        role: u64,
        visible: u64,
        allocated: u64,
        quota: u64,
        alloc_limit: u64,
        uuid: [u8; 16],
        message: [u8; 128],
        next_vnode: u64,
        policy: Policy,
        origin: u64,
        generation: u64,
        history_limit: u64,
        sequence: u64,
        reserved: [u64; 1],
    }
    Info = 7 {
        flags: u64,
        fileset: Fileset,
    }
    Operation {
        kind: u64,
        name: [u8; 112],
        other: [u8; 112],
        keep_as: [u8; 112],
        role: u64,
        uid: u64,
        gid: u64,
        permissions: u64,
        state: u64,
        quota: u64,
        alloc_limit: u64,
        message: [u8; 128],
        id: u64,
        clone_of: u64,
        version: u64,
        uuid: [u8; 16],
        policy: Policy,
        history_limit: u64,
        created: i64,
        reserved: [u64; 1],
    }
    Administer = 8 {
        flags: u64,
        count: u64,
        failed: u64,
        reason: [u8; 127],
        cause: u8,
        operations: u64,
    }
    Open = 10 {
        flags: u64,
        purpose: u64,
        name: [u8; 112],
        handle: u64,
        fileset: Fileset,
        reason: [u8; 127],
        cause: u8,
    }
    Close = 11 {
        flags: u64,
        handle: u64,
    }
    Export = 12 {
        flags: u64,
        handle: u64,
        base: u64,
        parts: u64,
        first: u64,
        end: u64,
        buffer: u64,
        size: u64,
        length: u64,
        finished: u64,
        cursor: [u8; 304],
        reason: [u8; 128],
    }
    Import = 13 {
        flags: u64,
        handle: u64,
        buffer: u64,
        length: u64,
        reason: [u8; 128],
    }
    Reap = 9 {
        flags: u64,
        more: u64,
    }
    List = 2 {
        flags: u64,
        after: u64,
        count: u64,
        filesets: [Fileset; 16],
    }
    Clean = 3 {
        flags: u64,
        wanted: u64,
        emptied: u64,
    }
    Grow = 4 {
        flags: u64,
        old_segments: u64,
        new_segments: u64,
    }
    Scrub = 5 {
        flags: u64,
        cursor: [u8; 288],
        verified_blocks: u64,
        finding: u64,
        fileset: u64,
        vnode: u64,
        block: u64,
        count: u64,
    }
    Path = 6 {
        flags: u64,
        fileset: u64,
        vnode: u64,
        path: [u8; 4096],
    }
    Move {
        kind: u32,
        condition: u32,
        data_version: u64,
    }
    Commit = 14 {
        flags: u64,
        source: u64,
        moves: u64,
        length: u64,
        token: [u8; 136],
        repeated: u64,
        failed: u64,
        reason: [u8; 128],
    }
    Token = 15 {
        flags: u64,
        token: [u8; 136],
        found: u64,
    }
    Version = 16 {
        flags: u64,
        data_version: u64,
    }
    Mark = 17 {
        flags: u64,
        set: u64,
        clear: u64,
        marks: u64,
    }
    Names = 18 {
        flags: u64,
        low_length: u64,
        high_length: u64,
        low: [u8; 256],
        high: [u8; 256],
        limit: u64,
        count: u64,
        names: [u8; 8192],
    }
    Clone {
        id: u64,
        created: i64,
        generation: u64,
        name: [u8; 112],
    }
    Clones = 19 {
        flags: u64,
        cursor: u64,
        count: u64,
        clones: [Clone; 64],
    }
    Past = 20 {
        flags: u64,
        clone: u64,
        path: [u8; 4096],
    }
    Blocks {
        birth: u64,
        count: u64,
        address: u64,
        references: u64,
        total: u64,
    }
    Dropped = 21 {
        flags: u64,
        fileset: u64,
        cursor: [u64; 3],
        key: [u8; 288],
        finished: u64,
        count: u64,
        blocks: [Blocks; 256],
    }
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
        let mut facts = layouts();
        facts.extend(CONSTANTS.iter().map(|(name, value)| (format!("SAGAFS_{name}"), *value)));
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
