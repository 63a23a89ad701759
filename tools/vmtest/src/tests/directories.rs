// SPDX-License-Identifier: GPL-2.0

//! Listing directories.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::mem::MaybeUninit;
use std::os::unix::fs::{symlink, MetadataExt};

use rustix::fs::{FileType, RawDir, CWD};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(names_come_in_byte_order).sagafs_only(),
    case!(types_and_inode_numbers),
    case!(offsets_are_stable),
    case!(unlinking_while_listing),
    case!(renaming_while_listing_ends),
    case!(rewinding_shows_new_entries),
];

/// Enough entries to need many tree nodes, and many calls to list.
const ENTRIES: usize = 2000;

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    name: String,
    inode: u64,
    file_type: FileType,
    next_offset: u64,
}

/// Lists from the current offset, a few entries to a call, and calls `visit` between the calls.
fn list(directory: &File, mut visit: impl FnMut(&Entry) -> Outcome) -> Outcome<Vec<Entry>> {
    let mut buffer = [MaybeUninit::uninit(); 512];
    let mut reader = RawDir::new(directory, &mut buffer);
    let mut entries = Vec::new();
    while let Some(entry) = reader.next().transpose()? {
        let entry = Entry {
            name: entry.file_name().to_str()?.to_owned(),
            inode: entry.ino(),
            file_type: entry.file_type(),
            next_offset: entry.next_entry_cookie(),
        };
        if entry.name != "." && entry.name != ".." {
            visit(&entry)?;
        }
        entries.push(entry);
        assert!(entries.len() < 10 * ENTRIES, "the listing does not end");
    }
    Ok(entries)
}

fn list_from(offset: u64) -> Outcome<Vec<Entry>> {
    let mut directory = File::open("d")?;
    directory.seek(SeekFrom::Start(offset))?;
    list(&directory, |_| Ok(()))
}

fn populate() -> Outcome {
    fs::create_dir("d")?;
    for index in 0..ENTRIES {
        File::create(format!("d/{index}-{}", "x".repeat(index % 40)))?;
    }
    Ok(())
}

fn types_and_inode_numbers(filesystem: &Filesystem) -> Outcome {
    use FileType::*;
    fs::create_dir_all("d/Directory")?;
    symlink("nowhere", "d/Symlink")?;
    for kind in [RegularFile, Fifo, Socket, CharacterDevice, BlockDevice] {
        rustix::fs::mknodat(CWD, format!("d/{kind:?}"), kind, 0o600.into(), 0x107)?;
    }
    filesystem.check_twice(|| {
        let entries = list_from(0)?;
        assert_eq!(entries.len(), 9);
        for entry in entries {
            let status = fs::symlink_metadata(format!("d/{}", entry.name))?;
            assert_eq!(entry.inode, status.ino(), "{entry:?}");
            assert_eq!(entry.file_type, FileType::from_raw_mode(status.mode()), "{entry:?}");
            let expected = if entry.name.starts_with('.') { "Directory" } else { &entry.name };
            assert_eq!(format!("{:?}", entry.file_type), expected);
        }
        Ok(())
    })
}

/// An offset leads to the same entries after others have come and gone, and after a remount.
fn offsets_are_stable(filesystem: &Filesystem) -> Outcome {
    populate()?;
    let original = list_from(0)?;
    let distinct: BTreeSet<_> = original.iter().map(|entry| &entry.name).collect();
    assert_eq!((original.len(), distinct.len()), (ENTRIES + 2, ENTRIES + 2));

    let is_removed = |name: &str| name.ends_with("xxxxxxxxxxxxxxxxxxxx");
    for entry in original.iter().filter(|entry| is_removed(&entry.name)) {
        fs::remove_file(format!("d/{}", entry.name))?;
        File::create(format!("d/new{}", entry.inode))?;
    }
    let old_names = |entries: &[Entry]| -> Vec<String> {
        let names = entries.iter().map(|entry| entry.name.clone());
        names.filter(|name| !name.starts_with("new")).collect()
    };
    filesystem.check_twice(|| {
        for index in (0..original.len()).step_by(199) {
            let mut expected = old_names(&original[index + 1..]);
            expected.retain(|name| !is_removed(name));
            let found = old_names(&list_from(original[index].next_offset)?);
            assert!(found == expected, "the listing after {:?} has changed", original[index]);
        }
        Ok(())
    })
}

fn unlinking_while_listing(_: &Filesystem) -> Outcome {
    populate()?;
    let unlink = |entry: &Entry| Ok(fs::remove_file(format!("d/{}", entry.name))?);
    assert_eq!(list(&File::open("d")?, unlink)?.len(), ENTRIES + 2);
    Ok(fs::remove_dir("d")?)
}

fn renaming_while_listing_ends(_: &Filesystem) -> Outcome {
    populate()?;
    let listed = list(&File::open("d")?, |entry| {
        let path = format!("d/{}", entry.name);
        if entry.name != "away" {
            fs::rename(&path, "d/away")?;
            fs::rename("d/away", &path)?;
        }
        Ok(())
    })?;
    let distinct: BTreeSet<_> = listed.iter().map(|entry| &entry.name).collect();
    assert_eq!(distinct.len(), ENTRIES + 2);
    Ok(())
}

fn rewinding_shows_new_entries(_: &Filesystem) -> Outcome {
    fs::create_dir("d")?;
    let mut directory = File::open("d")?;
    assert_eq!(list(&directory, |_| Ok(()))?.len(), 2);
    File::create("d/new")?;
    directory.rewind()?;
    assert!(list(&directory, |_| Ok(()))?.iter().any(|entry| entry.name == "new"));
    Ok(())
}

fn names_come_in_byte_order(_: &Filesystem) -> Outcome {
    let mut all =
        Vec::from_iter((0..300).map(|index| format!("{index:03}{}", "x".repeat(index % 253))));
    all.extend(["A", "a", "ab", "b", "\u{e9}"].map(String::from));
    fs::create_dir("dir")?;
    all.iter().rev().try_for_each(|name| fs::write(format!("dir/{name}"), ""))?;
    let listed = |options: &str| {
        Vec::from_iter(sagafs(format!("names dir {options}").trim_end()).lines().map(String::from))
    };
    assert_eq!(listed(""), all);
    assert_eq!(listed("--from 1 --limit 153"), all[100..253]);
    assert_eq!(listed(&format!("--from {0} --to {0}", all[252])), all[252..253]);
    assert_eq!(listed("--prefix a"), ["a", "ab"]);
    assert_eq!(listed("--from A --to ab --reverse --limit 2"), ["ab", "a"]);
    assert!(listed("--from b --to a").is_empty() && listed("--limit 0").is_empty());
    all.reverse();
    assert_eq!(listed("--reverse"), all);
    assert_eq!(json("names dir --prefix b"), serde_json::json!([{"name": "b", "type": "file"}]));

    chmod("dir", 0o711)?;
    as_user(1000, || {
        assert_refused("names dir", "Permission denied");
        Ok(())
    })?;
    sagafs("acl set dir user:1000:r-----");
    as_user(1000, || {
        assert_eq!(listed("--prefix b"), ["b"]);
        Ok(())
    })
}
