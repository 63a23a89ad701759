//! `mkfs.sagafs`. Every reason to refuse is looked for before anything is changed.

pub mod acls;
mod populate;
mod source;

use crate::disk::{signatures, Access, Disk, SEGMENT_BYTES};
use crate::text::name::{escape, put_json, show};
use crate::text::{count, output, size, table};
use anyhow::{anyhow, bail, ensure, Context, Result};
use indicatif::ProgressBar;
use sagafs_core::format::{BLOCK_BYTES, DEFAULT_CELL, MIN_SEGMENTS, SEGMENTS_MAX};
use sagafs_core::sys::hosted::BlockDevice;
use sagafs_core::{Aggregate, Error, FormatOptions, Label, Owner};
use serde_json::json;
use source::Survey;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use uuid::Uuid;

/// Make an aggregate on a device or in an image file
#[derive(clap::Parser)]
#[command(
    name = "mkfs.sagafs",
    version,
    after_help = "Examples:
  mkfs.sagafs -L data /dev/vdb
  mkfs.sagafs disk.img 10G
  mkfs.sagafs --from rootfs/ root.img 1.5GiB"
)]
pub struct Mkfs {
    /// Overwrite whatever the device holds, unless it is in use
    #[arg(short, long)]
    force: bool,
    /// Print nothing but warnings and errors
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
    /// Fill the fileset "root" with a copy of this directory
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Print JSON, with sizes in bytes
    #[arg(long, conflicts_with = "quiet")]
    json: bool,
    /// A block device, or an image file
    #[arg(value_name = "DEVICE|IMAGE")]
    target: PathBuf,
    /// Create a sparse image of this size, or use only so much of the device
    #[arg(value_parser = size::parse)]
    size: Option<u64>,
}

impl Mkfs {
    pub fn run(self) -> Result<()> {
        let options = FormatOptions {
            uuid: self.uuid.unwrap_or_else(Uuid::new_v4).into_bytes(),
            cell: self.cell.map_or(DEFAULT_CELL, Uuid::into_bytes),
            label: Label::new(self.label.as_deref().unwrap_or_default().as_bytes())?,
            root: Owner { uid: 0, gid: 0, permissions: 0o755 },
        };
        let is_new = self.create_image()?;
        let (disk, survey) = self.make(&options).inspect_err(|_| {
            if is_new {
                let _ = fs::remove_file(&self.target);
            }
        })?;
        if self.quiet {
            return Ok(());
        }
        self.report(&disk, survey)
    }

    /// Creates an empty file, if the target is missing. Returns whether it did.
    fn create_image(&self) -> Result<bool> {
        let name = show(&self.target);
        if self.target.symlink_metadata().is_ok() {
            return Ok(false);
        }
        // A mistyped device must not become a file in memory.
        let in_dev = self.target.starts_with("/dev") && !self.target.starts_with("/dev/shm");
        ensure!(!in_dev, "there is no device {name}; `lsblk` lists them");
        ensure!(
            self.size.is_some(),
            "{name} does not exist; give a SIZE, such as 10G, to create it"
        );
        File::create_new(&self.target).with_context(|| format!("cannot create {name}"))?;
        Ok(true)
    }

    fn make(&self, options: &FormatOptions) -> Result<(Disk, Option<Survey>)> {
        let name = show(&self.target);
        let mut disk = Disk::open(&self.target, Access::Write)?;
        let bytes = self.size.unwrap_or(disk.size());
        self.check_size(&disk, bytes)?;
        self.check_contents(&disk, bytes)?;
        let image = disk.identity()?;
        let survey = self
            .from
            .as_deref()
            .map(|dir| {
                Survey::of(dir, image, &self.progress(|| output::count_progress("files found")))
            })
            .transpose()?;
        if let Some(survey) = survey.filter(|survey| survey.data_bytes > bytes) {
            return Err(self.does_not_fit(survey, bytes));
        }

        // Growing comes first, since it can be refused. Shrinking comes after the old end is wiped.
        let resize = |disk: &mut Disk, bytes| {
            disk.resize(bytes).with_context(|| format!("cannot make {name} {}", size::human(bytes)))
        };
        let wipe =
            |disk: &Disk| signatures::wipe(disk).with_context(|| format!("cannot write {name}"));
        let larger = bytes.max(disk.size());
        resize(&mut disk, larger)?;
        wipe(&disk)?;
        disk.reread_partitions();
        resize(&mut disk, bytes)?;
        Aggregate::format(disk.device(), options)
            .with_context(|| format!("cannot format {name}"))?;

        if let (Some(dir), Some(survey)) = (&self.from, survey) {
            if let Err(error) = self.populate(&disk, dir, survey) {
                // A part of the tree must not pass for all of it.
                sagafs_core::volume::write_all_slots(&disk.device(), None)?;
                return Err(error);
            }
        }
        Ok((disk, survey))
    }

    fn check_size(&self, disk: &Disk, bytes: u64) -> Result<()> {
        let (name, asked) = (show(&self.target), size::human(bytes));
        let [least, most] = [MIN_SEGMENTS, SEGMENTS_MAX].map(|count| count * SEGMENT_BYTES);
        let needed = size::human(least);
        ensure!(
            bytes >= least,
            "{name} is too small: {asked} ({bytes} bytes), and an aggregate needs {needed} or more"
        );
        ensure!(
            bytes <= most,
            "{asked} is too large; give a SIZE of {} or less",
            size::human(most)
        );
        ensure!(
            disk.is_image() || bytes <= disk.size(),
            "{name} has only {}; leave SIZE out to use all of it",
            size::human(disk.size())
        );
        Ok(())
    }

    fn check_contents(&self, disk: &Disk, bytes: u64) -> Result<()> {
        if self.force {
            return Ok(());
        }
        let name = show(&self.target);
        let unreadable = || format!("cannot read {name} to see what it holds");
        if let Some(found) = signatures::identify(disk).with_context(unreadable)? {
            bail!("{name} holds {found}; use -f to overwrite it");
        }
        let resized = disk.is_image() && bytes != disk.size();
        if resized && !signatures::is_blank(disk).with_context(unreadable)? {
            bail!("{name} is a file with data in it; use -f to overwrite it");
        }
        Ok(())
    }

    fn progress(&self, bar: impl FnOnce() -> ProgressBar) -> ProgressBar {
        match self.quiet {
            true => ProgressBar::hidden(),
            false => bar(),
        }
    }

    fn populate(&self, disk: &Disk, dir: &Path, survey: Survey) -> Result<()> {
        let progress = self.progress(|| output::byte_progress("Copying", survey.data_bytes));
        let aggregate = disk.aggregate(&self.target)?;
        populate::copy(&aggregate, dir, disk.identity()?, &progress).map_err(|error| {
            match error.downcast_ref() {
                Some(Error::NoSpace) => self.does_not_fit(survey, disk.size()),
                _ => error,
            }
        })
    }

    fn does_not_fit(&self, survey: Survey, bytes: u64) -> anyhow::Error {
        anyhow!(
            "{} does not fit in {}: it has {} of data in {}; try {}M or more",
            show(self.from.as_deref().unwrap_or(Path::new(""))),
            size::human(bytes),
            size::human(survey.data_bytes),
            count(survey.files, "file"),
            survey.roomy_size().max(bytes + bytes / 4).div_ceil(1 << 20),
        )
    }

    fn report(&self, disk: &Disk, survey: Option<Survey>) -> Result<()> {
        let aggregate = disk.aggregate(&self.target)?;
        let (identity, free) =
            (aggregate.volume.identity(), aggregate.space.capacity().free_blocks * BLOCK_BYTES);
        let uuid = Uuid::from_bytes(identity.uuid).to_string();
        let bytes = disk.size() / SEGMENT_BYTES * SEGMENT_BYTES;
        if self.json {
            let copied =
                survey.map(|found| json!({"files": found.files, "bytes": found.data_bytes}));
            let mut report = json!({"uuid": uuid, "size": bytes, "free": free, "copied": copied});
            put_json(&mut report, "device", self.target.as_os_str().as_bytes());
            put_json(&mut report, "label", &identity.label);
            return output::json(&report);
        }
        let mut fields = vec![("Aggregate", show(&self.target)), ("UUID", uuid)];
        fields.extend(self.label.as_ref().map(|_| ("Label", escape(&identity.label))));
        fields.push(("Size", format!("{}, {} free", size::human(bytes), size::human(free))));
        fields.extend(survey.map(|Survey { files, data_bytes, .. }| {
            ("Copied", format!("{}, {}", count(files, "file"), size::human(data_bytes)))
        }));
        output::line(table::fields(fields))
    }
}
