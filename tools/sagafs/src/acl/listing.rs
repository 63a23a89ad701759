//! A list of entries as text: what `acl get` prints, and what `acl set` and `acl remove` read.

use super::entry::{self, Key};
use super::names::{self, quoted, show_cell};
use super::rights::{Subject, Typed};
use anyhow::{bail, Context, Result};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, UTF_8};
use sagafs_core::acl::{Acl, Cell, Entry, Rights, Tag};
use sagafs_core::format::AclKind;

const DEFAULT_CELL: &str = "default_cell";

/// An entry as it was typed.
#[derive(Clone, Debug)]
pub struct Item {
    /// What to call it in a message.
    pub label: String,
    /// It came after `default:`, and so is for both initial ACLs.
    pub is_default: bool,
    key: Key,
    rights: Typed,
}

impl Item {
    pub fn entry(&self) -> Entry<'_> {
        self.key.with(self.rights.letters)
    }
}

/// Entries, no two of which have one key.
#[derive(Debug)]
pub struct Listing {
    /// The cell of the `user` and `group` entries, if it was given. Otherwise they are local.
    pub cell: Option<Cell>,
    pub items: Vec<Item>,
}

impl Listing {
    pub fn of_entries(arguments: &[String]) -> Result<Self> {
        Self::parse(arguments.iter().map(|text| (String::new(), text.as_str())), entry::parse)
    }

    /// The items have no rights.
    pub fn of_keys(arguments: &[String]) -> Result<Self> {
        // setfacl lets the colon before the rights stay.
        fn bare(text: &str) -> &str {
            text.strip_suffix(':').filter(|rest| rest.contains(':')).unwrap_or(text)
        }
        let key = |text: &str, is_local| match Key::parse(bare(text), is_local) {
            Err(_) if entry::parse(text, is_local).is_ok() => bail!("leave out the rights"),
            key => Ok((key?, Typed::default())),
        };
        Self::parse(arguments.iter().map(|text| (String::new(), text.as_str())), key)
    }

    pub fn of_file(bytes: &[u8]) -> Result<Self> {
        let text = decode(bytes)?.replace("\r\n", "\n");
        let lines = (1..).zip(text.split(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}']));
        let lines = lines.map(|(number, line)| {
            (format!(" on line {number}"), line.split_once('#').map_or(line, |(entry, _)| entry))
        });
        Self::parse(lines, entry::parse)
    }

    /// The items that are `wanted`, with the rights that they stand for in the ACL of this `kind`, on
    /// an object that has `object_acl`.
    pub fn select(
        &self,
        (kind, is_directory): (AclKind, bool),
        object_acl: &Acl,
        wanted: impl Fn(&Item) -> bool,
    ) -> Self {
        // As in setfacl, `X` goes by the entries as the items before it leave them.
        let runs = |entry: &Entry<'_>| entry.rights.contains(Rights::EXECUTE);
        let mut runners: Vec<_> = object_acl.entries().filter(runs).collect();
        let mut items = Vec::new();
        for item in self.items.iter().filter(|item| wanted(item)) {
            let rights =
                item.rights.for_subject(Subject::of(kind, is_directory, !runners.is_empty()));
            let entry = item.key.with(rights.letters);
            runners.retain(|it| (it.tag, it.delegate) != (entry.tag, entry.delegate));
            runners.extend(Some(entry).filter(runs));
            items.push(Item { rights, ..item.clone() });
        }
        Self { cell: self.cell, items }
    }

    fn parse<'a>(
        lines: impl Iterator<Item = (String, &'a str)>,
        read: impl Fn(&str, bool) -> Result<(Key, Typed)>,
    ) -> Result<Self> {
        let (mut cell, mut entries) = (None, Vec::new());
        for (place, line) in lines {
            for text in line.split(',').map(str::trim).filter(|text| !text.is_empty()) {
                let label = format!("bad entry {}{place}", quoted(text));
                match text.split_once(':') {
                    Some((word, uuid)) if word.trim().eq_ignore_ascii_case(DEFAULT_CELL) => {
                        if cell.replace(names::cell(uuid).context(label.clone())?).is_some() {
                            bail!("{label}: an ACL has only one default cell");
                        }
                    }
                    _ => entries.push((label, text)),
                }
            }
        }
        let mut items = Vec::<Item>::new();
        for (label, text) in entries {
            let is_prefix = |word: &str| ["d", "default"].contains(&&*word.trim().to_lowercase());
            let after_prefix = text.split_once(':').filter(|(word, _)| is_prefix(word));
            let (key, rights) = read(after_prefix.map_or(text, |(_, rest)| rest), cell.is_none())
                .context(label.clone())?;
            let new = Item { label, is_default: after_prefix.is_some(), key, rights };
            let entry = new.entry();
            let is_twin = |item: &Item| {
                let Entry { tag, delegate, .. } = item.entry();
                (item.is_default, tag, delegate) == (new.is_default, entry.tag, entry.delegate)
            };
            if items.iter().any(is_twin) {
                bail!(
                    "{}: an earlier {} entry has the same key",
                    new.label,
                    entry::type_of(&entry)
                );
            }
            items.push(new);
        }
        if items.is_empty() {
            bail!("there are no entries");
        }
        Ok(Self { cell, items })
    }
}

/// UTF-8 or UTF-16. What is neither is harmless in a comment, and makes an entry bad.
fn decode(bytes: &[u8]) -> Result<String> {
    let unmarked = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let encoding = Encoding::for_bom(bytes).map_or(unmarked, |(marked, _)| marked);
    let (text, _) = encoding.decode_without_bom_handling(bytes);
    if text.contains('\0') {
        bail!("it is not text in UTF-8 or UTF-16");
    }
    // Joined files have byte-order marks within, and some DOS programs end a file with ^Z.
    Ok(text.trim_end_matches('\x1a').replace(['\u{feff}', '\u{200b}'], ""))
}

/// What `entry` of `acl` really grants, on a directory or on a file.
pub fn effective(acl: &Acl, entry: &Entry<'_>, directory: bool) -> Rights {
    match entry.tag {
        Tag::MaskObj => entry.rights & Rights::ALL,
        Tag::Extended(_) => Rights::NONE,
        tag if tag.is_required() && entry.delegate => Rights::NONE,
        _ => entry.effective(acl.mask()).usable(directory),
    }
}

/// The lines that [`Listing::of_file`] reads back.
pub fn show(acl: &Acl, local_cell: Cell, directory: bool) -> String {
    let mut lines = Vec::new();
    if acl.default_cell() != local_cell {
        lines.push(format!("{DEFAULT_CELL}:{}", show_cell(acl.default_cell())));
    }
    lines.extend(acl.entries().map(|it| match effective(acl, &it, directory) {
        all if all == it.rights & Rights::ALL => entry::show(&it),
        fewer => format!("{}\t#effective:{fewer}", entry::show(&it)),
    }));
    lines.join("\n")
}
