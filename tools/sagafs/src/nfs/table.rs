//! The file in /etc/exports.d that has one fileset's export.

use super::{client::Client, read, word};
use crate::disk::mounts::unescape;
use crate::text::name::show;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use uuid::Uuid;

const FOLDER: &str = "/etc/exports.d";
const HEADING: &str =
    "# Written by `sagafs export`, which replaces it; `sagafs unexport` removes it.";

/// What stands for a fileset in file handles. It is the same on every aggregate.
pub fn fsid(public_id: u64) -> Uuid {
    Uuid::from_bytes(sagafs_core::format::fileset_uuid(public_id))
}

/// A directory, for one client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub path: PathBuf,
    pub client: Client,
    pub options: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub id: u64,
    pub name: String,
    pub aggregate: Uuid,
    /// The fileset's own come first, and then those of its mount points.
    pub lines: Vec<Line>,
}

impl Table {
    /// Keeps other runs from changing exports until the result is dropped.
    pub fn lock() -> Result<File> {
        let folder = fs::create_dir_all(FOLDER).and_then(|()| File::open(FOLDER));
        let locked = folder.and_then(|folder| folder.lock().map(|()| folder));
        locked.with_context(|| format!("cannot use {FOLDER}"))
    }

    pub fn file_of(id: u64) -> PathBuf {
        format!("{FOLDER}/sagafs-{id:016x}.exports").into()
    }

    /// The export of the fileset with this public id, if it has one.
    pub fn of(id: u64) -> Result<Option<Self>> {
        let file = Self::file_of(id);
        let edited =
            || format!("cannot understand {}; remove it, and run `exportfs -r`", show(&file));
        let parse = |text: Vec<u8>| Self::parse(id, &String::from_utf8_lossy(&text));
        read(&file)?.map(|text| parse(text).with_context(edited)).transpose()
    }

    /// All that can be read.
    pub fn all() -> Vec<Self> {
        let files = fs::read_dir(FOLDER).into_iter().flatten().flatten();
        let tables = files.filter_map(|file| {
            let name = file.file_name();
            let id = name.to_str()?.strip_prefix("sagafs-")?.strip_suffix(".exports")?;
            Self::of(u64::from_str_radix(id, 16).ok()?).ok()?
        });
        tables.collect()
    }

    /// Where the fileset itself is.
    pub fn top(&self) -> &Path {
        &self.lines[0].path
    }

    pub fn text(&self) -> String {
        let mut text = format!("{HEADING}\n# fileset {} of {}\n", self.name, self.aggregate);
        for Line { path, client, options } in &self.lines {
            text += &format!("{} {client}({options})\n", word(path));
        }
        text
    }

    fn parse(id: u64, text: &str) -> Option<Self> {
        let subject = text.lines().find_map(|line| line.strip_prefix("# fileset "))?;
        let (name, aggregate) = subject.trim_end().split_once(" of ")?;
        let mut lines = Vec::new();
        for line in text.lines() {
            let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let Some(path) = words.next() else { continue };
            for grant in words {
                let (client, options) = grant.strip_suffix(')')?.split_once('(')?;
                let (path, client) = (unescape(path.as_bytes()), Client::parse(client).ok()?);
                lines.push(Line { path, client, options: options.into() });
            }
        }
        let aggregate = aggregate.parse().ok()?;
        (!lines.is_empty()).then(|| Self { id, name: name.into(), aggregate, lines })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_stays_one_word_and_is_read_back() {
        let client = Client::parse("fd00::/64").unwrap();
        let lines = vec![Line { path: "/a b\n/#\"é".into(), client, options: "ro,sync".into() }];
        let table = Table { id: 7, name: "alice".into(), aggregate: Uuid::max(), lines };
        let text = table.text();
        assert!(
            text.ends_with("\n/a\\040b\\012/\\043\\042\\303\\251 fd00::/64(ro,sync)\n"),
            "{text}"
        );
        assert_eq!(Table::parse(7, &text.replace('\n', " \r\n\r\n")).as_ref(), Some(&table));
        assert_eq!(Table::parse(7, &text.replace('(', " (")), None);
    }

    /// Clients keep it in their file handles.
    #[test]
    fn the_fsid_never_changes() {
        assert_eq!(fsid(0x0123_4567_89ab_cdef).to_string(), "01234567-89ab-cdef-7361-676166730000");
    }
}
