//! Reading the tree that `--from` names.

use crate::host::{Cursor, Identity};
use crate::text::name::show;
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use rustix::fs::{self, AtFlags, Dir, FileType, SeekFrom, Stat};
use rustix::io::Errno;
use sagafs_core::format::BLOCK_BYTES;
use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

/// Linux's limit on an attribute's value, and on the list of their names.
const XATTR_MAX: usize = 65536;

/// What a walk comes upon. The cursor is in the directory that holds the name, except at `Leave`.
pub enum Step<'a> {
    /// A file of any type. A directory's entries follow, and then its `Leave`.
    Entry(&'a [u8], &'a Stat),
    /// The end of the directory that the cursor is in, which may be the top.
    Leave(&'a Stat),
    /// The image that is being made.
    Image(&'a [u8]),
}

/// Visits all under `top`, in the order of the names, without following symbolic links.
pub fn walk(
    top: &Path,
    image: Identity,
    mut visit: impl FnMut(&Cursor, Step<'_>) -> Result<()>,
) -> Result<()> {
    let unreadable = |path: String| format!("cannot read {path}");
    let mut cursor = Cursor::at(top).with_context(|| unreadable(show(top)))?;
    let listed = |cursor: &Cursor| list(cursor.dir()).with_context(|| unreadable(cursor.show(b"")));
    let mut levels = vec![(fs::fstat(cursor.dir())?, listed(&cursor)?)];
    while let Some((dir, names)) = levels.last_mut() {
        let Some(name) = names.pop() else {
            visit(&cursor, Step::Leave(dir)).with_context(|| cursor.show(b""))?;
            levels.pop();
            if !levels.is_empty() {
                cursor.leave().with_context(|| unreadable(cursor.show(b"")))?;
            }
            continue;
        };
        let stat = fs::statat(cursor.dir(), &name[..], AtFlags::SYMLINK_NOFOLLOW)
            .with_context(|| unreadable(cursor.show(&name)))?;
        let is_image = type_of(&stat).is_file() && Identity::of(&stat) == image;
        let step = if is_image { Step::Image(&name) } else { Step::Entry(&name, &stat) };
        visit(&cursor, step).with_context(|| format!("cannot copy {}", cursor.show(&name)))?;
        if type_of(&stat).is_dir() {
            cursor.enter(&name).with_context(|| unreadable(cursor.show(&name)))?;
            levels.push((stat, listed(&cursor)?));
        }
    }
    Ok(())
}

/// The names in `dir`, last first.
fn list(dir: BorrowedFd<'_>) -> io::Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    for entry in Dir::new(dir.try_clone_to_owned()?)? {
        names.push(entry?.file_name().to_bytes().to_vec());
    }
    names.retain(|name| name != b"." && name != b"..");
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}

pub fn type_of(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// The first stretch of `file` in `within` that is not a hole.
pub fn next_data(file: BorrowedFd<'_>, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
    if within.is_empty() {
        return Ok(None);
    }
    let data = match fs::seek(file, SeekFrom::Data(within.start)) {
        Ok(start) => start..fs::seek(file, SeekFrom::Hole(start))?.min(within.end),
        Err(Errno::NXIO) => return Ok(None),
        // The filesystem does not know its holes.
        Err(Errno::INVAL | Errno::SPIPE) => within,
        Err(error) => return Err(error.into()),
    };
    Ok(Some(data).filter(|data| !data.is_empty()))
}

/// A file whose extended attributes are wanted.
pub enum Subject<'a> {
    Open(BorrowedFd<'a>),
    /// For what cannot be opened. A link is not followed.
    Path(Vec<u8>),
}

/// The names and values of the extended attributes that this user may see.
pub fn xattrs(subject: &Subject<'_>) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut buffer = vec![0; XATTR_MAX];
    let listed = match subject {
        Subject::Open(file) => fs::flistxattr(file, &mut buffer[..]),
        Subject::Path(path) => fs::llistxattr(&path[..], &mut buffer[..]),
    };
    let names = match listed {
        Err(Errno::NOTSUP) => Vec::new(),
        length => buffer[..length?].to_vec(),
    };
    let with_value = |name: &[u8]| {
        let length = match subject {
            Subject::Open(file) => fs::fgetxattr(file, name, &mut buffer[..]),
            Subject::Path(path) => fs::lgetxattr(&path[..], name, &mut buffer[..]),
        };
        Ok((name.to_vec(), buffer[..length?].to_vec()))
    };
    names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(with_value).collect()
}

/// How much a tree holds. Taking it also shows that every file can be opened.
#[derive(Clone, Copy, Default)]
pub struct Survey {
    /// Names of any type.
    pub files: u64,
    /// Without holes, and counting a file with several names once.
    pub data_bytes: u64,
}

impl Survey {
    pub fn of(top: &Path, image: Identity, progress: &ProgressBar) -> Result<Self> {
        let (mut survey, mut linked) = (Self::default(), HashSet::new());
        walk(top, image, |cursor, step| {
            let Step::Entry(name, stat) = step else { return Ok(()) };
            survey.files += 1;
            progress.inc(1);
            if type_of(stat).is_file() && (stat.st_nlink == 1 || linked.insert(Identity::of(stat)))
            {
                let (file, mut offset) = (cursor.open(name)?, 0);
                while let Some(data) = next_data(file.as_fd(), offset..stat.st_size as u64)? {
                    survey.data_bytes += data.end - data.start;
                    offset = data.end;
                }
            }
            Ok(())
        })?;
        Ok(survey)
    }

    /// A size to suggest: a block more for each file, and the aggregate's own reserves.
    pub fn roomy_size(&self) -> u64 {
        let contents = self.data_bytes + self.files * BLOCK_BYTES;
        contents + contents / 8 + (32 << 20)
    }
}
