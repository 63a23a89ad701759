// SPDX-License-Identifier: GPL-2.0

//! Who keeps a fileset, a mount or a disk in use, for the end of the line that refuses a command.

mod search;

use crate::backend::{Backend, Fileset};
use crate::text::name::{escape, show};
use sagafs_core::{Error, Operation};
use search::Held;
use std::fmt::{self, Display};
use std::fs::Metadata;
use std::path::{Path, PathBuf};

/// The most that a list names. It counts the rest.
const NAMED_MAX: usize = 8;
/// Likewise for the processes of one mount namespace, all of which hold its mounts.
const RESIDENTS_MAX: usize = 3;

#[derive(Clone, Debug)]
struct Process {
    pid: u32,
    command: Vec<u8>,
}

/// Where something is mounted.
#[derive(Clone, Debug)]
struct Place {
    point: PathBuf,
    /// The processes of its mount namespace, or none if that is this program's own.
    residents: Vec<Process>,
}

/// What a search has found. It is shown as the end of a line, from a semicolon on.
#[derive(Clone, Debug, Default)]
pub struct Holders {
    places: Vec<Place>,
    /// Those with an open file, a mapping, a working or root directory, or a claim.
    users: Vec<Process>,
    /// The block devices that are built on it.
    devices: Vec<Vec<u8>>,
    /// Some processes belong to other users.
    was_denied: bool,
    /// The line has named a mount already.
    has_named_one: bool,
    is_complete: bool,
}

impl Holders {
    /// Those of filesets that are mounted, or have a file open.
    pub fn of_filesets(filesets: &[&Fileset]) -> Self {
        search::run(Held::Filesets(
            filesets.iter().map(|it| (it.public_id, it.name.clone())).collect(),
        ))
    }

    /// Those of the mount on `point`.
    pub fn of_mount(point: &Path) -> Self {
        search::run(Held::Mount(point.into()))
    }

    /// Those of a device or an image.
    pub fn of_disk(disk: &Metadata) -> Self {
        search::run(Held::Disk(Box::new(disk.clone())))
    }

    /// Without the mount on `point`, which the line has named already.
    pub fn besides(mut self, point: &Path) -> Self {
        self.places.retain(|place| place.point != point || !place.residents.is_empty());
        Self { has_named_one: true, ..self }
    }

    /// `refusal` with its holders, if its `cause` is that one of the filesets is in use.
    pub fn add_to(
        refusal: anyhow::Error,
        cause: Option<Error>,
        aggregate: &dyn Backend,
        names: &[&[u8]],
    ) -> anyhow::Error {
        let filesets = names.iter().filter_map(|name| aggregate.fileset(name).ok().flatten());
        let held = match cause {
            Some(Error::Busy) => {
                Held::Filesets(filesets.map(|it| (it.public_id, it.name)).collect())
            }
            Some(Error::Claimed) => Held::Claims(filesets.map(|it| it.public_id).collect()),
            _ => return refusal,
        };
        anyhow::anyhow!("{refusal:#}{}", search::run(held))
    }
}

/// The filesets that `operation` needs to have to itself.
pub fn needed_by<'a>(operation: Option<&Operation<'a>>) -> Vec<&'a [u8]> {
    match operation {
        Some(&Operation::Swap { a, b }) => vec![a, b],
        Some(
            &(Operation::Begin { name, .. }
            | Operation::Clone { name, .. }
            | Operation::Delete { name }
            | Operation::Evict { name }
            | Operation::Finish { name }
            | Operation::Identify { name, .. }
            | Operation::Rename { from: name, .. }
            | Operation::Rollback { name, .. }
            | Operation::Set { name, .. }),
        ) => vec![name],
        _ => Vec::new(),
    }
}

/// The first `most` of `items`, and the count of the rest.
fn list<T>(items: &[T], most: usize, shown: impl Fn(&T) -> String) -> String {
    let named: Vec<_> = items.iter().take(most).map(shown).collect();
    match items.len() - named.len() {
        0 => named.join(", "),
        rest => format!("{} and {rest} more", named.join(", ")),
    }
}

fn processes(all: &[Process], most: usize) -> String {
    let noun = if all.len() == 1 { "process" } else { "processes" };
    format!("{noun} {}", list(all, most, |it| format!("{} ({})", it.pid, escape(&it.command))))
}

impl Display for Holders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = |Place { point, residents }: &Place| match &residents[..] {
            [] => format!("on {}", show(point)),
            all => format!(
                "on {} [in the namespace of {}]",
                show(point),
                processes(all, RESIDENTS_MAX)
            ),
        };
        if !self.places.is_empty() {
            write!(f, "; mounted {}", list(&self.places, NAMED_MAX, place))?;
        }
        if !self.users.is_empty() {
            write!(f, "; held by {}", processes(&self.users, NAMED_MAX))?;
        }
        if !self.devices.is_empty() {
            write!(f, "; held by the device {}", list(&self.devices, NAMED_MAX, |it| escape(it)))?;
        }
        let is_empty = !self.has_named_one
            && self.places.is_empty()
            && self.users.is_empty()
            && self.devices.is_empty();
        f.write_str(match self {
            Self { is_complete: false, .. } => {
                "; the search for its holders took too long to finish"
            }
            Self { was_denied: true, .. } if is_empty => "; use sudo to see what holds it",
            _ if is_empty => {
                "; no process in this PID namespace holds it, so look for an overlay, swap, an NFS \
                 export, or a mount namespace without processes"
            }
            _ => "",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_of_holders_with_any_names_make_one_short_line() {
        let process = |pid| Process { pid, command: b"a\n\x1b[2J".to_vec() };
        let place = |number| Place {
            point: format!("/mnt/{number}\n").into(),
            residents: (1..=number).map(process).collect(),
        };
        let holders = Holders {
            places: (0..1000).map(place).collect(),
            users: (1..=5000).map(process).collect(),
            is_complete: true,
            ..Holders::default()
        };
        let line = holders.to_string();
        let start =
            r"; mounted on /mnt/0\n, on /mnt/1\n [in the namespace of process 1 (a\n\x1b[2J)], ";
        assert!(line.starts_with(start), "{line}");
        assert!(line.contains(" and 4 more] and 992 more; held by processes 1 ("), "{line}");
        assert!(line.ends_with(" and 4992 more") && line.len() < 1200, "{line}");
        assert!(!line.contains(char::is_control));
    }
}
