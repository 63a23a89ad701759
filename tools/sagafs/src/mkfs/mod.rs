//! `mkfs.sagafs`.

use crate::disk::{signatures, Access, Disk};
use crate::text::{name::show, size};
use anyhow::{bail, Context, Result};
use sagafs_core::format::{DEFAULT_CELL, MIN_SEGMENTS};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::{Aggregate, FormatOptions, Label, Owner};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use uuid::Uuid;

/// Make an aggregate on a device or in an image file
#[derive(clap::Parser)]
pub struct Mkfs {
    /// Overwrite whatever the device holds
    #[arg(short, long)]
    force: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// A name for the aggregate, of up to 255 bytes
    #[arg(short = 'L', long)]
    label: Option<OsString>,
    /// The aggregate's UUID [default: random]
    #[arg(short = 'U', long)]
    uuid: Option<Uuid>,
    /// The DFS cell that local users belong to
    #[arg(long, value_name = "UUID")]
    cell: Option<Uuid>,
    /// A block device, or an image file
    #[arg(value_name = "DEVICE|IMAGE")]
    target: PathBuf,
    /// Create the image with this size, or use only so much of the device
    #[arg(value_parser = size::parse)]
    size: Option<u64>,
}

impl Mkfs {
    pub fn run(self) -> Result<()> {
        let name = show(&self.target);
        let options = FormatOptions {
            uuid: self.uuid.unwrap_or_else(Uuid::new_v4).into_bytes(),
            cell: self.cell.map_or(DEFAULT_CELL, Uuid::into_bytes),
            label: Label::new(self.label.unwrap_or_default().as_bytes())?,
            root: Owner { uid: 0, gid: 0, permissions: 0o755 },
        };
        if self.size.is_some_and(|size| size >= MIN_SEGMENTS << 20) && !self.target.exists() {
            std::fs::File::create_new(&self.target).context(format!("cannot create {name}"))?;
        }
        let mut disk = Disk::open(&self.target, Access::Write)?;
        let bytes = self.size.unwrap_or(disk.size());
        if bytes < MIN_SEGMENTS << 20 {
            bail!("{name} is too small: an aggregate needs 64 MiB");
        }
        if !disk.is_image() && bytes > disk.size() {
            bail!("{name} has only {}", size::human(disk.size()));
        }
        if let (Some(found), false) = (signatures::identify(&disk)?, self.force) {
            bail!("{name} holds {found}; use -f to overwrite it");
        }
        signatures::wipe(&disk)?;
        disk.resize(bytes)?;
        Aggregate::format(disk.device(), &options)?;
        if !self.quiet {
            println!("{name}: {}, UUID {}", size::human(bytes), Uuid::from_bytes(options.uuid));
        }
        Ok(())
    }
}
