//! The lines of /etc/fstab that bring the exports' own mounts back after a restart.

use super::{read, word, Changes};
use crate::disk::mounts::unescape;
use anyhow::Result;
use std::path::{Path, PathBuf};

const FSTAB: &str = "/etc/fstab";

pub struct Entry<'a> {
    pub source: &'a Path,
    pub point: &'a Path,
    pub options: &'a str,
}

/// An option that mount(8) ignores, and that tells whose line it is.
fn mark(id: u64) -> String {
    format!("x-sagafs.export={id:016x}")
}

/// The directory of `line`, if that is the line for the fileset `id`.
fn marked_point(line: &[u8], id: u64) -> Option<PathBuf> {
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
    let (source, point, options) = (fields.next()?, fields.next()?, fields.nth(1)?);
    let is_marked = options.split(|&byte| byte == b',').any(|option| option == mark(id).as_bytes());
    (is_marked && !source.starts_with(b"#")).then(|| unescape(point))
}

/// Where the export of the fileset `id` has its own mount.
pub fn point_of(id: u64) -> Result<Option<PathBuf>> {
    let text = read(Path::new(FSTAB))?.unwrap_or_default();
    Ok(text.split(|&byte| byte == b'\n').find_map(|line| marked_point(line, id)))
}

/// Sets or removes the line for the fileset `id`.
pub fn set(id: u64, entry: Option<Entry<'_>>, changes: &mut Changes) -> Result<()> {
    let old = read(Path::new(FSTAB))?.unwrap_or_default();
    let new = edited(&old, id, entry);
    if new == old {
        return Ok(());
    }
    changes.write(Path::new(FSTAB), Some(&new))
}

fn edited(old: &[u8], id: u64, entry: Option<Entry<'_>>) -> Vec<u8> {
    let lines = old.split_inclusive(|&byte| byte == b'\n');
    let mut new =
        lines.filter(|line| marked_point(line, id).is_none()).collect::<Vec<_>>().concat();
    if let Some(Entry { source, point, options }) = entry {
        new.extend(new.last().is_some_and(|&last| last != b'\n').then_some(b'\n'));
        let (source, point, mark) = (word(source), word(point), mark(id));
        new.extend(format!("{source} {point} sagafs {options},nofail,{mark} 0 0\n").bytes());
    }
    new
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_filesets_own_line_changes() {
        let others =
            format!("# x /x sagafs {}\n#x /x sagafs {0}\n\n/dev/a\t/ ext4 rw 0 1", mark(7));
        let set = |text: &[u8], id, point: &str| {
            let (source, point) = (Path::new("UUID=1"), Path::new(point));
            edited(text, id, Some(Entry { source, point, options: "fileset=a" }))
        };
        let with_other = set(others.as_bytes(), 8, "/other");
        let text = set(&set(&with_other, 7, "/old"), 7, "/a b");
        let line = "UUID=1 /a\\040b sagafs fileset=a,nofail,x-sagafs.export=0000000000000007 0 0\n";
        assert_eq!(text, [&with_other, line.as_bytes()].concat());
        assert_eq!(marked_point(line.as_bytes(), 7), Some("/a b".into()));
        assert_eq!(edited(&edited(&text, 7, None), 8, None), format!("{others}\n").as_bytes());
    }
}
