//! `sagafs ls`.

use crate::files::{Failures, File, Follow, Reader, Source};
use crate::flags;
use crate::host::join;
use crate::text::name::{escape, put_json};
use crate::text::table::{self, Align::Left, Align::Right};
use crate::text::{output, size, time};
use anyhow::Result;
use sagafs_core::format::{FileFlags, FileType, Status};
use serde_json::{json, Value};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

/// List directories of an unmounted aggregate, without the module
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs ls disk.img root
  sagafs ls -lH /dev/vdb root /etc
  sagafs ls --json disk.img root /var/log | jq '.[].size'")]
pub struct Ls {
    #[command(flatten)]
    source: Source,
    /// Paths from the fileset's root
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<OsString>,
    /// Show modes, any flags of chattr, links, owners, sizes in bytes, and modification times in UTC
    #[arg(short, long)]
    long: bool,
    /// With -l, show sizes in KiB, MiB and so on
    #[arg(short = 'H', long, requires = "long")]
    human: bool,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

/// A line of the listing.
struct Listed {
    name: Vec<u8>,
    path: Vec<u8>,
    /// Left out of a short listing, so that it can name a file whose status is damaged.
    details: Option<(File, Option<Vec<u8>>)>,
}

impl Ls {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        let (mut failures, mut all) = (Failures::default(), Vec::new());
        for path in self.paths.iter().map(|path| path.as_bytes()) {
            let listed = self.list(&reader, path, &mut failures);
            all.extend(failures.note(listed, || escape(path)).unwrap_or_default());
        }
        let label = |listed: &Listed| match self.paths.len() {
            1 => escape(&listed.name),
            _ => escape(&listed.path),
        };
        if self.json {
            output::json(&all.iter().filter_map(to_json).collect())?;
        } else if self.long && !all.is_empty() {
            let mut files = all.iter().filter_map(|listed| listed.details.as_ref());
            let has_flags = files.any(|(file, _)| file.status.flags != FileFlags::default());
            let rows: Vec<_> = all
                .iter()
                .filter_map(|listed| to_row(listed, label(listed), self.human, has_flags))
                .collect();
            output::line(table::render([Left, Right, Right, Right, Right, Left, Left], &rows))?;
        } else if !all.is_empty() {
            output::line(all.iter().map(label).collect::<Vec<_>>().join("\n"))?;
        }
        failures.conclude(&reader)
    }

    fn list(&self, reader: &Reader, path: &[u8], failures: &mut Failures) -> Result<Vec<Listed>> {
        let with_target = |file: File| reader.target(&file).map(|target| (file, target));
        let file = reader.resolve(path, Follow::NotLast)?;
        if !file.status.is_directory() {
            let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path).to_vec();
            return Ok(vec![Listed {
                name,
                path: path.to_vec(),
                details: Some(with_target(file)?),
            }]);
        }
        let (entries, complete) = reader.entries(file.vnode);
        failures.note(complete, || escape(path));
        let listed = entries.into_iter().map(|(name, entry)| {
            let mut path = path.to_vec();
            join(&mut path, &name);
            let details =
                || failures.note(reader.file(&entry).and_then(with_target), || escape(&path));
            let details = (self.long || self.json).then(details).flatten();
            Listed { name, path, details }
        });
        Ok(listed.collect())
    }
}

/// The word for JSON.
pub fn type_name(file_type: FileType) -> &'static str {
    type_names(file_type).1
}

/// The letter that `ls -l` shows, and the word for JSON.
fn type_names(file_type: FileType) -> (char, &'static str) {
    match file_type {
        FileType::Regular => ('-', "file"),
        FileType::Directory => ('d', "directory"),
        FileType::Symlink => ('l', "symlink"),
        FileType::Fifo => ('p', "fifo"),
        FileType::Socket => ('s', "socket"),
        FileType::CharDevice => ('c', "char-device"),
        FileType::BlockDevice => ('b', "block-device"),
    }
}

/// As in `drwxr-xr-t`.
fn mode(status: &Status) -> String {
    let has = |bit: u16| status.permissions & bit != 0;
    let mut text = String::from(type_names(status.file_type).0);
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        text.push(if has(4 << shift) { 'r' } else { '-' });
        text.push(if has(2 << shift) { 'w' } else { '-' });
        text.push(match (has(special), has(1 << shift)) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}

fn to_row(
    listed: &Listed,
    mut label: String,
    is_human: bool,
    shows_flags: bool,
) -> Option<[String; 7]> {
    let (File { status, .. }, target) = listed.details.as_ref()?;
    let size = match status.file_type.is_device() {
        true => format!("{}:{}", status.device.major, status.device.minor),
        false if is_human => size::human(status.size),
        false => status.size.to_string(),
    };
    if let Some(target) = target {
        label += &format!(" -> {}", escape(target));
    }
    let [links, uid, gid] = [status.links, status.uid, status.gid].map(|number| number.to_string());
    let mut mode = mode(status);
    if shows_flags {
        mode += &format!(" {}", flags::letters(status.flags));
    }
    Some([mode, links, uid, gid, size, time::utc(status.mtime.seconds), label])
}

fn to_json(listed: &Listed) -> Option<Value> {
    let (File { vnode, status }, target) = listed.details.as_ref()?;
    let mut object = json!({
        "type": type_names(status.file_type).1,
        "vnode": vnode.0,
        "mode": status.permissions,
        "flags": flags::names(status.flags),
        "links": status.links,
        "uid": status.uid,
        "gid": status.gid,
        "size": status.size,
        "allocated": status.stored_bytes,
    });
    let Status { atime, mtime, ctime, btime, .. } = status;
    for (key, time) in [("atime", atime), ("mtime", mtime), ("ctime", ctime), ("btime", btime)] {
        object[key] = time.seconds.into();
        object[format!("{key}_nsec")] = time.nanoseconds.into();
    }
    if status.file_type.is_device() {
        object["major"] = status.device.major.into();
        object["minor"] = status.device.minor.into();
    }
    put_json(&mut object, "name", &listed.name);
    put_json(&mut object, "path", &listed.path);
    if let Some(target) = target {
        put_json(&mut object, "target", target);
    }
    Some(object)
}
