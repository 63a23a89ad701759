//! POSIX ACLs as the extended attributes of other filesystems hold them.

use anyhow::{bail, ensure, Result};
use sagafs_core::acl::posix::{PosixEntry, PosixTag};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;

pub fn decode(value: &[u8]) -> Result<Vec<PosixEntry>> {
    let Some(entries) = value.strip_prefix(&VERSION) else { bail!("its version is unknown") };
    let (entries, rest) = entries.as_chunks::<8>();
    ensure!(rest.is_empty(), "it ends inside an entry");
    let decode_entry = |&[tag_low, tag_high, low, high, id @ ..]: &[u8; 8]| {
        let tag = match u16::from_le_bytes([tag_low, tag_high]) {
            0x01 => PosixTag::UserObj,
            0x02 => PosixTag::User(u32::from_le_bytes(id)),
            0x04 => PosixTag::GroupObj,
            0x08 => PosixTag::Group(u32::from_le_bytes(id)),
            0x10 => PosixTag::Mask,
            0x20 => PosixTag::Other,
            _ => bail!("an entry is of an unknown type"),
        };
        Ok(PosixEntry { tag, permissions: u16::from_le_bytes([low, high]) })
    };
    entries.iter().map(decode_entry).collect()
}

pub fn encode(entries: &[PosixEntry]) -> Vec<u8> {
    let mut value = VERSION.to_vec();
    for entry in entries {
        let (tag, id): (u16, u32) = match entry.tag {
            PosixTag::UserObj => (0x01, NO_ID),
            PosixTag::User(uid) => (0x02, uid),
            PosixTag::GroupObj => (0x04, NO_ID),
            PosixTag::Group(gid) => (0x08, gid),
            PosixTag::Mask => (0x10, NO_ID),
            PosixTag::Other => (0x20, NO_ID),
        };
        value.extend(tag.to_le_bytes());
        value.extend(entry.permissions.to_le_bytes());
        value.extend(id.to_le_bytes());
    }
    value
}
