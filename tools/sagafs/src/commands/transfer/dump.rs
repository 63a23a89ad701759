//! `sagafs dump`.

use crate::backend::{Backend, Fileset, Handle, Intent, Purpose};
use crate::commands::filesets::{Name, Subject};
use crate::disk::is_disk;
use crate::replacement::Replacement;
use crate::text::name::{escape, show};
use crate::text::output;
use anyhow::{bail, ensure, Context, Result};
use sagafs_core::format::{Encoded, Role, Settings};
use sagafs_dump::{Content, DumpWriter, Header};
use serde_json::json;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use uuid::Uuid;

const CANNOT_WRITE: &str = "cannot write the dump";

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
    /// Where to write; a file is replaced only by a whole dump [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Describe the dump as JSON; it needs -o
    #[arg(long, requires = "output")]
    json: bool,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let (header, bytes) = self.dump()?;
        if !self.json {
            return Ok(());
        }
        let describe = |content: &Content| {
            let uuid = content.lasts().then(|| Uuid::from_bytes(content.uuid).to_string());
            json!({"name": escape(&content.name), "uuid": uuid})
        };
        output::json(&json!({
            "content": describe(&header.content),
            "since": header.base.lasts().then(|| describe(&header.base)),
            "visible": header.visible,
            "sent": bytes,
        }))
    }

    /// Returns the dump's header, and the bytes of its steps.
    fn dump(&self) -> Result<(Header, u64)> {
        let Some(path) = self.output.as_ref().filter(|path| *path != Path::new("-")) else {
            ensure!(!self.json, "--json and the dump cannot share the output; give -o a file");
            if io::stdout().is_terminal() {
                bail!("a dump is not for a terminal; add -o FILE, or a pipe");
            }
            super::widen(io::stdout());
            return self.write(&File::from(io::stdout().as_fd().try_clone_to_owned()?));
        };
        let cannot = || format!("cannot write {}", show(path));
        if is_disk(path) {
            bail!("{} is a disk, and a dump would overwrite it", show(path));
        }
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return self.write(&File::options().write(true).open(path).with_context(cannot)?);
        }
        let replacement = Replacement::of(path).with_context(cannot)?;
        let written = self.write(replacement.file())?;
        replacement.commit().with_context(cannot).map(|()| written)
    }

    fn write(&self, out: &File) -> Result<(Header, u64)> {
        let (aggregate, fileset) = self.subject.open(Intent::Heal)?;
        let written = self.write_from(&aggregate, &fileset, out);
        let finished = aggregate.finish(false);
        written.and_then(|written| finished.map(|()| written))
    }

    fn write_from(
        &self,
        aggregate: &Rc<dyn Backend>,
        fileset: &Fileset,
        out: &File,
    ) -> Result<(Header, u64)> {
        let open_base = |name: &Name| {
            if self.subject.existing(&**aggregate, name)?.role == Role::ReadWrite {
                bail!(
                    "{} can change, so it is no base; --since takes a read-only clone",
                    escape(name)
                );
            }
            Handle::open(aggregate, name, Purpose::Read)
        };
        let base = self.since.as_ref().map(open_base).transpose()?;
        let content = Handle::open(aggregate, &fileset.name, Purpose::Read)?;
        let named = |handle: &Handle, name: &[u8]| Content {
            uuid: handle.content.uuid,
            name: Encoded::copy_of(name).unwrap_or_default(),
        };
        let header = Header {
            content: named(&content, &fileset.name),
            base: base.as_ref().map(|base| named(base, &base.content.name)).unwrap_or_default(),
            visible: content.content.visible,
            settings: settings_of(&**aggregate, fileset)?,
        };
        let mut dump = DumpWriter::new(out, &header).context(CANNOT_WRITE)?;
        let bytes = super::send("Dumping", &content, base.as_ref(), |batch| {
            dump.put(batch).context(CANNOT_WRITE)
        })?;
        dump.finish().context(CANNOT_WRITE)?;
        Ok((header, bytes))
    }
}

/// A read-only clone stands for its fileset, which has the limits.
fn settings_of(aggregate: &dyn Backend, fileset: &Fileset) -> Result<Settings> {
    let others = if fileset.role == Role::ReadWrite { Vec::new() } else { aggregate.filesets()? };
    let original = others.iter().find(|other| other.public_id == fileset.clone_of);
    Ok(original.unwrap_or(fileset).settings)
}
