//! `sagafs probe`.

use crate::disk::Disk;
use crate::files::Reported;
use crate::text::name::{escape, put_json, show};
use crate::text::{output, table};
use anyhow::{bail, Result};
use sagafs_core::format::Identity;
use sagafs_core::volume::{read_superblock, Newest};
use sagafs_core::Error;
use serde_json::json;
use std::fmt::Write;
use std::path::PathBuf;
use uuid::Uuid;

/// Show the UUID and the label of a device or an image, as blkid does for other filesystems
///
/// It reads only the superblock, and works whether or not the aggregate is mounted. The exit status
/// is 1 if there is no aggregate.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sagafs probe /dev/vdb
  sagafs probe --json disk.img | jq -r .uuid")]
pub struct Probe {
    /// A block device, or an image file
    device: PathBuf,
    /// Print udev's properties, and no error for a device that holds something else
    #[arg(long, conflicts_with = "json")]
    udev: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Probe {
    pub fn run(self) -> Result<()> {
        let superblock = self.newest()?.superblock;
        let Identity { uuid, label, .. } = superblock.identity;
        let uuid = Uuid::from_bytes(uuid).to_string();
        if self.json {
            let mut object =
                json!({"type": "sagafs", "uuid": uuid, "needs_recovery": !superblock.clean});
            put_json(&mut object, "label", &label);
            put_json(&mut object, "device", self.device.as_os_str().as_encoded_bytes());
            return output::json(&object);
        }
        if !self.udev {
            let label = (!label.is_empty()).then(|| ("Label", escape(&label)));
            return output::line(table::fields([("UUID", uuid)].into_iter().chain(label)));
        }
        let mut text = "ID_FS_TYPE=sagafs\nID_FS_USAGE=filesystem\n".to_owned();
        write!(text, "ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
        if !label.is_empty() {
            let plain = spell(&label, |_| "_".into());
            let encoded = spell(&label, |byte| format!("\\x{byte:02x}"));
            write!(text, "\nID_FS_LABEL={plain}\nID_FS_LABEL_ENC={encoded}")?;
        }
        output::line(text)
    }

    fn newest(&self) -> Result<Newest> {
        let (disk, name) = (Disk::glance_at(&self.device)?, show(&self.device));
        match read_superblock(&disk.device(), false) {
            Ok(newest) => Ok(newest),
            Err(Error::NotSagafs | Error::Foreign(_) | Error::Wiped) => match self.udev {
                true => bail!(Reported),
                false => Err(disk.not_an_aggregate(&self.device)),
            },
            Err(error) => bail!("{name}: {error}"),
        }
    }
}

/// `label`, with `other` in place of each byte that libblkid keeps out of the name of a link.
fn spell(label: &[u8], other: impl Fn(u8) -> String) -> String {
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for c in chunk.valid().chars() {
            match !c.is_ascii() || c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c) {
                true => text.push(c),
                false => text += &other(c as u8),
            }
        }
        text.extend(chunk.invalid().iter().map(|&byte| other(byte)));
    }
    text
}
