//! `sagafs dump`.

use crate::backend::{Backend, Fileset, Handle, Intent, Purpose};
use crate::commands::filesets::{warn_if_cut, Name, Subject};
use crate::disk::is_disk;
use crate::replacement::Replacement;
use crate::text::name::{escape, show};
use crate::text::output;
use crate::transfer::{find_content, original_of};
use anyhow::{bail, ensure, Context, Result};
use sagafs_core::format::{Encoded, Role};
use sagafs_dump::{Content, DumpWriter, Header};
use serde_json::{json, Value};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use uuid::Uuid;

pub const CANNOT_WRITE: &str = "cannot write the dump";

/// Write a fileset, or its changes since a clone, as a stream
///
/// A read-write fileset is dumped as it is at the start, while its users go on. To send increments
/// later, dump a clone, and keep it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs dump /mnt alice -o alice.dump
  sagafs clone /mnt alice alice.1 && sagafs dump /mnt alice.1 | sagafs restore /backup alice
  sagafs clone /mnt alice alice.2 && sagafs dump /mnt alice.2 --since alice.1 | sagafs restore /backup alice")]
pub struct Dump {
    #[command(flatten)]
    subject: Subject,
    /// Write only the changes since this read-only clone
    #[arg(long, value_name = "CLONE", value_parser = Name::parse)]
    since: Option<Name>,
    #[command(flatten)]
    output: Output,
}

/// Where a dump goes.
#[derive(clap::Args)]
pub struct Output {
    /// Where to write; a file is replaced only by a whole dump [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Describe the dump as JSON; it needs -o
    #[arg(long, requires = "output")]
    json: bool,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        self.output.write(|out| {
            let (aggregate, fileset) = self.subject.open(Intent::Heal)?;
            let written = self.write_from(&aggregate, &fileset, out);
            let finished = aggregate.finish(false);
            written.and_then(|written| finished.map(|()| written))
        })
    }

    fn write_from(
        &self,
        aggregate: &Rc<dyn Backend>,
        fileset: &Fileset,
        out: &File,
    ) -> Result<Value> {
        let base = self.since.as_ref().map(|name| self.subject.existing(&**aggregate, name));
        let dumping = Dumping::open(aggregate, fileset, base.transpose()?.as_ref())?;
        dumping.send(&mut DumpWriter::new(out, &dumping.header).context(CANNOT_WRITE)?)
    }
}

impl Output {
    /// Lets `write` write a dump, and describe it.
    pub fn write(&self, write: impl FnOnce(&File) -> Result<Value>) -> Result<()> {
        let description = self.open(write)?;
        if self.json {
            output::json(&description)
        } else {
            Ok(())
        }
    }

    fn open(&self, write: impl FnOnce(&File) -> Result<Value>) -> Result<Value> {
        let Some(path) = self.output.as_ref().filter(|path| *path != Path::new("-")) else {
            ensure!(!self.json, "--json and the dump cannot share the output; give -o a file");
            if io::stdout().is_terminal() {
                bail!("a dump is not for a terminal; add -o FILE, or a pipe");
            }
            super::widen(io::stdout());
            return write(&File::from(io::stdout().as_fd().try_clone_to_owned()?));
        };
        let cannot = || format!("cannot write {}", show(path));
        if is_disk(path) {
            bail!("{} is a disk, and a dump would overwrite it", show(path));
        }
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return write(&File::options().write(true).open(path).with_context(cannot)?);
        }
        let replacement = Replacement::of(path).with_context(cannot)?;
        let written = write(replacement.file())?;
        replacement.commit().with_context(cannot).map(|()| written)
    }
}

/// A content that is to be dumped, as it was when it was opened.
pub struct Dumping {
    pub header: Header,
    content: Handle,
    base: Option<Handle>,
}

impl Dumping {
    pub fn open(
        aggregate: &Rc<dyn Backend>,
        fileset: &Fileset,
        base: Option<&Fileset>,
    ) -> Result<Self> {
        if let Some(base) = base.filter(|base| base.role == Role::ReadWrite) {
            let name = escape(&base.name);
            bail!("{name} can change, so it is no base; --since takes a read-only clone");
        }
        if let Some(base) = base.filter(|base| !base.is_sound()) {
            let name = escape(&base.name);
            bail!("{name} is damaged, so it is no base; name a sound clone, or leave out --since");
        }
        let open = |fileset: &Fileset| Handle::open(aggregate, &fileset.name, Purpose::Read);
        let (base, content) = (base.map(open).transpose()?, open(fileset)?);
        let named = |handle: &Handle, name: &[u8]| Content {
            // The copy of a damaged clone must not become the base of the next increment.
            uuid: if handle.content.cut { [0; 16] } else { handle.content.uuid },
            name: Encoded::copy_of(name).unwrap_or_default(),
        };
        let created = match (fileset.role, content.content.uuid) {
            (Role::ReadWrite, uuid) if uuid == [0; 16] => None,
            (Role::ReadWrite, uuid) => {
                find_content(&**aggregate, fileset.public_id, uuid)?.map(|clone| clone.created)
            }
            _ => Some(content.content.created),
        };
        let original = original_of(&**aggregate, fileset)?;
        let header = Header {
            content: named(&content, &fileset.name),
            base: base.as_ref().map(|base| named(base, &base.content.name)).unwrap_or_default(),
            visible: content.content.visible,
            settings: original.settings,
            created,
            fileset: original.public_id,
            cut: content.content.cut,
        };
        Ok(Self { header, content, base })
    }

    /// Writes all that follows its header, and describes it.
    pub fn send(&self, dump: &mut DumpWriter<&File>) -> Result<Value> {
        let Self { header, content, base } = self;
        warn_if_cut(&content.content);
        let put = |batch: &[u8]| dump.put(batch).context(CANNOT_WRITE);
        let sent = super::send("Dumping", content, base.as_ref(), put)?;
        sent.warn_of_damage(&header.content.name);
        dump.finish().context(CANNOT_WRITE)?;
        let describe = |content: &Content| {
            let uuid = content.lasts().then(|| Uuid::from_bytes(content.uuid).to_string());
            json!({"name": escape(&content.name), "uuid": uuid})
        };
        Ok(json!({
            "content": describe(&header.content),
            "since": header.base.lasts().then(|| describe(&header.base)),
            "visible": header.visible,
            "created": header.created,
            "damaged": header.cut,
            "sent": sent.bytes,
        }))
    }
}
