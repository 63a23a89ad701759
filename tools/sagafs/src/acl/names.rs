//! Users, groups and cells, from what people type.

use crate::text::name::escape;
use anyhow::{anyhow, bail, Context, Result};
use nix::unistd::{getgrouplist, Group, Uid, User};
use sagafs_core::acl::Cell;
use std::ffi::CString;
use uuid::Uuid;

/// `text` in quotes, for a message.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 100;
    let start: String = text.chars().take(SHOWN).collect();
    format!("'{}{}'", escape(start.as_bytes()), if start.len() < text.len() { "..." } else { "" })
}

pub fn cell(text: &str) -> Result<Cell> {
    match Uuid::try_parse(&text.trim().to_lowercase()) {
        Ok(uuid) => Ok(Cell(uuid.into_bytes())),
        Err(_) => bail!("{} is not the UUID of a cell", quoted(text.trim())),
    }
}

pub fn show_cell(cell: Cell) -> Uuid {
    Uuid::from_bytes(cell.0)
}

/// The two kinds of id.
#[derive(Clone, Copy)]
pub enum Account {
    User,
    Group,
}

impl Account {
    /// The id of `text`. Only the local cell has names, and a number is never taken for one.
    pub fn id(self, text: &str, is_local: bool) -> Result<u32> {
        let text = text.trim();
        let noun = match self {
            Self::User => "user",
            Self::Group => "group",
        };
        if text.is_empty() {
            bail!("the {noun} is missing");
        }
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            let id = text.parse().ok().filter(|&id| id != u32::MAX);
            return id.ok_or_else(|| anyhow!("an id is at most {}", u32::MAX - 1));
        }
        if !is_local {
            bail!("a {noun} of another cell is a number, and {} is not", quoted(text));
        }
        for name in [text, &text.to_lowercase()] {
            let found = match self {
                Self::User => User::from_name(name).map(|it| it.map(|it| it.uid.as_raw())),
                Self::Group => Group::from_name(name).map(|it| it.map(|it| it.gid.as_raw())),
            };
            if let Some(id) = found.with_context(|| format!("cannot look up {}", quoted(text)))? {
                return Ok(id);
            }
        }
        bail!("there is no {noun} {}", quoted(text))
    }
}

/// The groups that a local user has on logging in, the primary one first.
pub fn groups_of(uid: u32) -> Result<Vec<u32>> {
    let failed = || format!("cannot look up the groups of user {uid}");
    let Some(user) = User::from_uid(Uid::from_raw(uid)).with_context(failed)? else {
        return Ok(Vec::new());
    };
    let all = getgrouplist(&CString::new(user.name)?, user.gid).with_context(failed)?;
    let others = all.into_iter().filter(|&gid| gid != user.gid);
    Ok([user.gid].into_iter().chain(others).map(|gid| gid.as_raw()).collect())
}
