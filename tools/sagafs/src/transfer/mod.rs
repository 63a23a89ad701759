//! Carrying a fileset's content elsewhere: what `restore`, `move` and `release` are made of.
//!
//! The content is built under a name of its own, in a fileset that is marked inconsistent, and one
//! atomic list of operations then puts it in place.

pub mod building;
pub mod changes;
pub mod receiver;
pub mod remote;
mod storage;

use crate::backend::{Backend, Fileset, Handle, Purpose};
use crate::text::name::escape;
use anyhow::{bail, Result};
use sagafs_core::format::{Role, FILESET_NAME_MAX};
use sagafs_core::{sys::crc32c, Operation};
use std::collections::HashMap;
use std::rc::Rc;

/// `NAME.suffix`, shortened if need be in a way that keeps different names apart.
pub fn derived(name: &[u8], suffix: &str) -> Vec<u8> {
    let room = FILESET_NAME_MAX - 1 - suffix.len();
    let stem = match name.len() > room {
        true => [&name[..room - 9], format!("-{:08x}", crc32c(name)).as_bytes()].concat(),
        false => name.to_vec(),
    };
    [&stem[..], b".", suffix.as_bytes()].concat()
}

/// `STEM-N`, with the least N for which none of `names` has a fileset with that ending.
pub fn unused_ending(aggregate: &dyn Backend, names: &[&[u8]], stem: &str) -> Result<String> {
    let mut number = 0;
    loop {
        number += 1;
        let ending = format!("{stem}-{number}");
        let mut found = names.iter().map(|name| aggregate.fileset(&derived(name, &ending)));
        if found.find_map(Result::transpose).transpose()?.is_none() {
            return Ok(ending);
        }
    }
}

/// Holds up the users of `filesets` until the result is dropped, so that whatever is taken of them
/// meanwhile is of one instant. A single one needs no holding.
pub fn hold_still(aggregate: &Rc<dyn Backend>, filesets: &[&Fileset]) -> Result<Vec<Handle>> {
    let is_needed = filesets.len() > 1 && filesets.iter().any(|fileset| fileset.mounted);
    let held = filesets.iter().filter(|fileset| is_needed && fileset.role == Role::ReadWrite);
    held.map(|fileset| Handle::open(aggregate, &fileset.name, Purpose::Busy)).collect()
}

/// Whether `fileset` is sound and read-only, and its content has this UUID.
pub fn has_content(fileset: &Fileset, uuid: [u8; 16]) -> bool {
    fileset.role != Role::ReadWrite && fileset.uuid == uuid && fileset.is_sound()
}

/// The fileset whose settings `fileset` stands for: a read-only clone has none to speak of, so it is
/// what that descends from, as far as this aggregate has it. A replica has its source's.
pub fn original_of(aggregate: &dyn Backend, fileset: &Fileset) -> Result<Fileset> {
    let others = if fileset.role == Role::ReadWrite { Vec::new() } else { aggregate.filesets()? };
    let by_id: HashMap<_, _> = others.iter().map(|other| (other.public_id, other)).collect();
    let source =
        |it: &&Fileset| by_id.get(&it.clone_of).copied().filter(|_| it.role != Role::ReadWrite);
    let line = std::iter::successors(Some(fileset), source).take(others.len() + 1);
    Ok(line.last().unwrap_or(fileset).clone())
}

/// A clone of the fileset with the public id `owner` that has this content. A dump can claim any
/// UUID, so one user's clones are never taken for another's.
pub fn find_content(
    aggregate: &dyn Backend,
    owner: u64,
    uuid: [u8; 16],
) -> Result<Option<Fileset>> {
    Ok(aggregate.filesets()?.into_iter().find(|it| it.clone_of == owner && has_content(it, uuid)))
}

/// The clone `name`, which the tools keep for the fileset with the public id `owner`. Any other
/// fileset of that name is not theirs to replace.
pub fn own_clone(
    aggregate: &dyn Backend,
    name: &[u8],
    role: Role,
    owner: u64,
) -> Result<Option<Fileset>> {
    match aggregate.fileset(name)? {
        Some(found) if found.role != role || found.clone_of != owner => {
            bail!(
                "{} is in the way, and belongs to another fileset; rename or delete it",
                escape(name)
            )
        }
        found => Ok(found),
    }
}

/// Makes or replaces `name`, a clone of `source` that counts as one of the fileset `owner`.
pub fn refresh<'a>(
    source: &'a [u8],
    name: &'a [u8],
    role: Role,
    owner: u64,
    uuid: Option<[u8; 16]>,
) -> [Operation<'a>; 2] {
    [
        Operation::Clone { source, name, role, replace: true },
        Operation::Identify { name, public_id: None, clone_of: Some(owner), uuid },
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_stay_valid_and_apart() {
        assert_eq!(derived(b"home", "incoming"), b"home.incoming");
        let [first, second] =
            [b'a', b'b'].map(|last| derived(&[&[b'x'; 110][..], &[last]].concat(), "incoming"));
        assert!(
            first != second && first.len() == FILESET_NAME_MAX && first.ends_with(b".incoming")
        );
    }
}
