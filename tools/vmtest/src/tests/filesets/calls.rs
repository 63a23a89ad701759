// SPDX-License-Identifier: GPL-2.0

//! The ioctls on handles, made by hand. The layouts are those of the UAPI header.

use std::fs::File;
use std::io;

use rustix::ioctl::{ioctl, opcode, Opcode, Updater};

use super::*;

pub const READ: u64 = 1;
pub const BUILD: u64 = 2;
pub const BUSY: u64 = 3;

pub const OPEN_SIZE: usize = 720;
pub const EXPORT_SIZE: usize = 512;
pub const IMPORT_SIZE: usize = 160;

pub const OPEN: Opcode = opcode::read_write::<[u8; OPEN_SIZE]>(0xd5, 10);
pub const CLOSE: Opcode = opcode::read_write::<[u8; 16]>(0xd5, 11);
pub const EXPORT: Opcode = opcode::read_write::<[u8; EXPORT_SIZE]>(0xd5, 12);
pub const IMPORT: Opcode = opcode::read_write::<[u8; IMPORT_SIZE]>(0xd5, 13);

/// An argument that starts with `fields`.
pub fn argument<const SIZE: usize>(fields: &[u64]) -> [u8; SIZE] {
    let (mut bytes, start) = ([0; SIZE], fields.iter().flat_map(|field| field.to_le_bytes()));
    bytes.iter_mut().zip(start).for_each(|(byte, value)| *byte = value);
    bytes
}

pub fn field(argument: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(argument[index * 8..][..8].try_into().expect("eight bytes"))
}

/// The buffer that an argument of `EXPORT` names must be the caller's to overwrite, or unmapped.
pub fn call<const OPCODE: Opcode, const SIZE: usize>(
    file: &File,
    argument: &mut [u8; SIZE],
) -> io::Result<()> {
    assert_eq!((OPCODE >> 16) as usize & 0x3fff, SIZE);
    // SAFETY: The module reads and writes as many bytes as the opcode says, and any are valid.
    Ok(unsafe { ioctl(file, Updater::<OPCODE, _>::new(argument)) }?)
}

pub fn open_for(file: &File, name: &str, purpose: u64) -> io::Result<u64> {
    let mut open = argument(&[0, purpose]);
    open[16..][..name.len()].copy_from_slice(name.as_bytes());
    call::<OPEN, OPEN_SIZE>(file, &mut open).map(|()| field(&open, 16))
}

/// Makes `name` busy until the result is dropped.
pub fn hold_busy(name: &str) -> io::Result<File> {
    let file = File::open(MOUNT_POINT)?;
    open_for(&file, name, BUSY).map(|_| file)
}
