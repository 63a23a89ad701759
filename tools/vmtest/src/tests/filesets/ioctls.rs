// SPDX-License-Identifier: GPL-2.0

//! Calls that the `sagafs` program never makes. The layouts are those of the UAPI header.

use std::fs::{self, File};

use rustix::ioctl::{opcode, Opcode};

use super::*;

pub const TESTS: &[Test] = &[
    case!(a_set_that_names_no_history_limit_keeps_it).sagafs_only(),
    case!(malformed_batches_change_nothing).sagafs_only(),
    case!(a_source_that_is_renamed_first_is_written_back).sagafs_only(),
    case!(info_and_reap_are_strict).sagafs_only(),
];

const NAME: usize = 112;
const OPERATION: usize = 640;
/// Offsets in `struct sagafs_administer`.
const COUNT: usize = 8;
const FAILED: usize = 16;
const REASON: usize = 24;
const ADDRESS: usize = 152;
/// Here the operations follow it.
const OPERATIONS: usize = 160;
/// Offsets in `struct sagafs_operation`. The numbers follow each other from the role on.
const OTHER: usize = 8 + NAME;
const KEEP_AS: usize = OTHER + NAME;
const ROLE: usize = KEEP_AS + NAME;
const UID: usize = ROLE + 8;
const PERMISSIONS: usize = ROLE + 24;
const STATE: usize = ROLE + 32;
const QUOTA: usize = ROLE + 40;
const MESSAGE: usize = ROLE + 56;
const POLICY: usize = MESSAGE + 168;
const HISTORY_LIMIT: usize = POLICY + 48;

const CREATE: u8 = 1;
const CLONE: u8 = 2;
const RECLONE: u8 = 3;
const SET: u8 = 4;
const RENAME: u8 = 5;
const DELETE: u8 = 6;
const EVICT: u8 = 12;
const STAMP: u8 = 14;

type Batch = [u8; OPERATIONS + 16 * OPERATION];
type Info = [u8; 464];
type Reap = [u8; 16];

const INFO: Opcode = opcode::read_write::<Info>(0xd5, 7);
const ADMINISTER: Opcode = opcode::read_write::<[u8; OPERATIONS]>(0xd5, 8);
const REAP: Opcode = opcode::read_write::<Reap>(0xd5, 9);

fn call<const OPCODE: Opcode, const SIZE: usize>(argument: &mut [u8; SIZE]) -> std::io::Result<()> {
    calls::call::<OPCODE, SIZE>(&File::open(MOUNT_POINT)?, argument)
}

fn administer(batch: &mut Batch) -> std::io::Result<()> {
    let (head, operations) = batch.split_first_chunk_mut::<OPERATIONS>().expect("it is longer");
    put(head, ADDRESS, &(operations.as_ptr() as u64).to_ne_bytes());
    call::<ADMINISTER, OPERATIONS>(head)
}

fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..][..value.len()].copy_from_slice(value);
}

fn batch(operations: &[(u8, &str, &str)]) -> Batch {
    let mut batch = [0; size_of::<Batch>()];
    batch[COUNT] = operations.len() as u8;
    for (slot, (kind, name, other)) in batch[OPERATIONS..].chunks_mut(OPERATION).zip(operations) {
        slot[0] = *kind;
        put(slot, 8, name.as_bytes());
        put(slot, OTHER, other.as_bytes());
    }
    batch
}

/// Makes or replaces `NAME.readonly`, faster than a program could.
pub(super) fn refresh_replica(name: &str) -> std::io::Result<()> {
    let mut batch = batch(&[(RECLONE, name, &format!("{name}.readonly"))]);
    batch[OPERATIONS + ROLE] = sagafs_core::format::Role::Replica as u8;
    administer(&mut batch)
}

#[track_caller]
fn assert_fails(mut batch: Batch, errno: Errno, failed: u8, reason: &str) {
    assert_errno(administer(&mut batch), errno);
    let said = String::from_utf8_lossy(&batch[REASON..ADDRESS]);
    assert!(batch[FAILED] == failed && said.contains(reason), "{}: {said}", batch[FAILED]);
}

fn a_set_that_names_no_history_limit_keeps_it(_: &Filesystem) -> Outcome {
    sagafs("set /mnt root history-limit=1G quota=2G");
    administer(&mut batch(&[(SET, "root", "")]))?;
    assert!(info("root")["history_limit"] == 1 << 30 && info("root")["quota"].is_null());
    sagafs("set /mnt root history-limit=none");
    assert!(info("root")["history_limit"].is_null());
    Ok(())
}

fn malformed_batches_change_nothing(_: &Filesystem) -> Outcome {
    let faults: &[(u8, &str, usize, &[u8], &str)] = &[
        (0, "", 0, &[], "unknown kind"),
        (99, "", 0, &[], "unknown kind"),
        (CREATE, "", 8, &[b'x'; NAME], "NUL"),
        (CREATE, "", 8, b"a/b", "a letter or digit"),
        (CREATE, "", OTHER + 5, &[1], "unused"),
        (CREATE, "", QUOTA, &[1], "unused"),
        (CREATE, "", OPERATION - 1, &[1], "reserved"),
        (CREATE, "", UID + 4, &[1], "out of range"),
        (CREATE, "", PERMISSIONS + 1, &[0x10], "out of range"),
        (CLONE, "copy", ROLE + 1, &[1], "unknown role"),
        (CLONE, "copy", KEEP_AS, b"x", "unused"),
        (RENAME, "", OTHER, &[b'x'; NAME], "NUL"),
        (SET, "", STATE, &[1], "only states"),
        (SET, "", MESSAGE, &[b'x'; 128], "NUL"),
        (SET, "", UID, &[1], "unused"),
        (SET, "", POLICY + 3, &[1], "a day at most"),
        (SET, "", POLICY + 14, &[1], "reserved"),
        (SET, "", POLICY + 16, b"a/b", "a group's name"),
        (DELETE, "", POLICY + 4, &[1], "unused"),
        (DELETE, "", MESSAGE + 128, &[1], "unused"),
        (DELETE, "", ROLE, &[1], "unused"),
        (DELETE, "", HISTORY_LIMIT, &[1], "unused"),
        (SET, "", HISTORY_LIMIT + 8, &[1], "unused"),
        (STAMP, "", STATE, &[0x20], "only a read-only fileset"),
    ];
    for &(kind, other, offset, bytes, reason) in faults {
        let mut batch = batch(&[(CREATE, "first", ""), (kind, "root", other)]);
        put(&mut batch, OPERATIONS + OPERATION + offset, bytes);
        assert_fails(batch, Errno::INVAL, 1, reason);
    }
    let good = batch(&[(CREATE, "first", "")]);
    for (offset, value, failed, reason) in [(0, 1, 1, "flags"), (COUNT + 1, 1, 1, "1 to 256")] {
        let mut batch = good;
        batch[offset] = value;
        assert_fails(batch, Errno::INVAL, failed, reason);
    }
    assert_fails(batch(&[(CREATE, "first", ""), (DELETE, "root", "")]), Errno::BUSY, 1, "mounted");
    assert_fails(batch(&[(EVICT, "root", "")]), Errno::BUSY, 0, "mounted");
    as_user(1000, || {
        assert_fails(good, Errno::PERM, 0, "");
        Ok(())
    })?;
    assert_eq!(listed(), ["root"]);
    Ok(())
}

fn a_source_that_is_renamed_first_is_written_back(filesystem: &Filesystem) -> Outcome {
    fs::write("file", pattern(1, MIB))?;
    let steps = [(RENAME, "root", "away"), (CLONE, "away", "copy"), (RENAME, "away", "root")];
    administer(&mut batch(&steps))?;
    assert_file(Mounted::new(filesystem, "copy").path("file"), &pattern(1, MIB));
    Ok(())
}

fn info_and_reap_are_strict(_: &Filesystem) -> Outcome {
    const NAME_AT: usize = 24;
    let info = |offset, bytes: &[u8]| {
        let mut info = [0; size_of::<Info>()];
        put(&mut info, NAME_AT, b"root");
        put(&mut info, offset, bytes);
        call::<INFO, { size_of::<Info>() }>(&mut info)
    };
    let reap = |flags| call::<REAP, { size_of::<Reap>() }>(&mut u128::to_le_bytes(flags));
    info(0, &[])?;
    reap(0)?;
    assert_errno(info(NAME_AT, b"gone"), Errno::NOENT);
    assert_errno(info(0, &[2]), Errno::INVAL);
    assert_errno(info(NAME_AT, &[b'x'; NAME]), Errno::INVAL);
    assert_errno(info(size_of::<Info>() - 1, &[1]), Errno::INVAL);
    assert_errno(reap(1), Errno::INVAL);
    as_user(1000, || {
        assert_errno(info(0, &[]), Errno::PERM);
        assert_errno(reap(0), Errno::PERM);
        Ok(())
    })
}
