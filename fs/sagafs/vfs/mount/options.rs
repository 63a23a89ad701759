// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use crate::core::format::ROOT_FILESET;
use crate::linux::mount::Context;
use kernel::prelude::*;

/// What `/proc/mounts` shows after a fault. mount(8) passes these back on a remount.
pub(crate) const FAULTS: [&str; 4] = ["emergency_ro", "shutdown", "damaged", "lost_writes"];

/// The options of one call of mount. What is not given keeps its default or its present value.
#[derive(Default)]
pub(crate) struct Options {
    pub(crate) fileset: Option<KVec<u8>>,
    pub(crate) id: Option<u64>,
    pub(crate) discard: Option<bool>,
    pub(crate) skip_recovery: bool,
    pub(crate) expire: Option<u32>,
    pub(crate) administrators: Option<Option<u32>>,
}

impl Options {
    /// The name of the fileset to mount.
    pub(crate) fn fileset(&self) -> &[u8] {
        self.fileset.as_deref().unwrap_or(ROOT_FILESET)
    }

    pub(crate) fn parse(&mut self, context: &Context, key: &[u8], value: Option<&[u8]>) -> Result {
        let refuse = |problem| {
            context.refuse(EINVAL, format_args!("the option '{}' {problem}", key.escape_ascii()))
        };
        let text = value.and_then(|text| core::str::from_utf8(text).ok());
        let number = || text?.parse().ok();
        match (key, value) {
            (b"fileset", None | Some(b"")) => {
                return Err(refuse("needs a name, as in fileset=root"))
            }
            (b"fileset", Some(name)) => {
                let mut copy = KVec::new();
                copy.extend_from_slice(name, GFP_KERNEL)?;
                self.fileset = Some(copy);
            }
            (b"id", _) => {
                self.id = text.and_then(|digits| u64::from_str_radix(digits, 16).ok());
                self.id.ok_or_else(|| refuse("needs a fileset's id, as sagafs info shows it"))?;
            }
            (b"discard" | b"nodiscard", None) => self.discard = Some(key == b"discard"),
            (_, None) if FAULTS.iter().any(|fault| fault.as_bytes() == key) => {}
            (b"norecovery", None) => self.skip_recovery = true,
            (b"discard" | b"nodiscard" | b"norecovery", Some(_)) => {
                return Err(refuse("takes no value"))
            }
            (b"expire", _) => {
                self.expire = number();
                self.expire.ok_or_else(|| refuse("needs a number of seconds, as in expire=300"))?;
            }
            (b"admingid", Some(b"none")) => self.administrators = Some(None),
            (b"admingid", _) => match number().filter(|&gid| gid != u32::MAX) {
                None => return Err(refuse("needs a group's number or none, as in admingid=50")),
                gid => self.administrators = Some(gid),
            },
            _ => {
                return Err(refuse(
                    "is unknown; the options are fileset, id, expire, admingid, norecovery, \
                     discard and nodiscard",
                ))
            }
        }
        Ok(())
    }
}
