// SPDX-License-Identifier: GPL-2.0

//! Looks through `/proc` and `/sys` for what holds something.
//!
//! A mount that was detached, or that was made to open a file of a clone, is in no table of mounts.
//! It is found from the files that are open in it: statfs gives their fileset's id.

use super::{Holders, Place, Process};
use crate::disk::mounts::{self, Mount};
use rustix::fs::{self, major, makedev, minor, AtFlags, FileType, Mode, OFlags, StatxFlags, CWD};
use rustix::ioctl::{ioctl, opcode, Getter, Opcode};
use sagafs_core::format::STATFS_MAGIC;
use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// There can be millions of open files, and some on a server that does not answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// `struct fs_sysfs_path`: a length, and a name such as `sagafs/vda`.
type SysfsPath = [u8; 129];
const FS_IOC_GETFSSYSFSPATH: Opcode = opcode::read::<SysfsPath>(0x15, 1);

/// What is in use.
pub enum Held {
    /// By their ids and names.
    Filesets(Vec<(u64, Vec<u8>)>),
    /// The sole right to work on the filesets with these ids.
    Claims(Vec<u64>),
    Mount(PathBuf),
    Disk(Box<Metadata>),
}

enum Finding {
    Place(Place),
    User(Process),
    Device(Vec<u8>),
    Denied,
    End,
}

pub fn run(held: Held) -> Holders {
    let (findings, inbox) = mpsc::channel();
    // Without a thread nothing is sent, and the search counts as unfinished.
    let _ = std::thread::Builder::new().spawn(move || Search::new(held, findings).run());
    let (mut holders, deadline) = (Holders::default(), Instant::now() + PATIENCE);
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        match inbox.recv_timeout(left) {
            Ok(Finding::Place(place)) => holders.places.push(place),
            Ok(Finding::User(process)) => holders.users.push(process),
            Ok(Finding::Device(name)) => holders.devices.push(name),
            Ok(Finding::Denied) => holders.was_denied = true,
            Ok(Finding::End) => holders.is_complete = true,
            Err(_) => break,
        }
    }
    holders
}

struct Search {
    held: Held,
    /// For a disk, the block devices through which it can be reached.
    devices: Vec<u64>,
    /// By `st_dev`, whether a filesystem is what is held. For claims, whether it is sagafs.
    verdicts: HashMap<u64, bool>,
    findings: mpsc::Sender<Finding>,
}

fn entries(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn first_line(path: impl AsRef<Path>) -> Option<Vec<u8>> {
    let text = std::fs::read(path).ok()?;
    Some(text.strip_suffix(b"\n").unwrap_or(&text).to_vec())
}

fn device_number(text: &[u8], radix: u32) -> Option<u64> {
    let (major, minor) = std::str::from_utf8(text).ok()?.split_once(':')?;
    Some(makedev(u32::from_str_radix(major, radix).ok()?, u32::from_str_radix(minor, radix).ok()?))
}

fn in_sysfs(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(device), minor(device)).into()
}

/// Asks no server, and enters no mount point.
fn status(path: &Path) -> Option<fs::Statx> {
    let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
    fs::statx(CWD, path, flags, StatxFlags::TYPE | StatxFlags::INO).ok()
}

fn st_dev(status: &fs::Statx) -> u64 {
    makedev(status.stx_dev_major, status.stx_dev_minor)
}

/// The process or thread whose folder in `/proc` this is.
fn process(folder: &Path) -> Option<Process> {
    let pid = folder.file_name()?.to_str()?.parse().ok()?;
    Some(Process { pid, command: first_line(folder.join("comm"))? })
}

/// The id of the fileset that holds `path`.
fn fileset_id(path: &Path) -> Option<u64> {
    fs::statfs(path).ok().filter(|found| found.f_type as u32 == STATFS_MAGIC)?;
    Some(fs::statvfs(path).ok()?.f_fsid)
}

/// The kernel's name for the device of the aggregate that holds `path`.
fn device_name(path: &Path) -> Option<PathBuf> {
    let kind = FileType::from_raw_mode(status(path)?.stx_mode.into());
    fileset_id(path).filter(|_| kind.is_dir() || kind.is_file())?;
    let file = fs::open(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    // SAFETY: The ioctl fills a `struct fs_sysfs_path`, which has the size of `SysfsPath`.
    let answer = unsafe { ioctl(file.ok()?, Getter::<FS_IOC_GETFSSYSFSPATH, SysfsPath>::new()) };
    let [length, name @ ..] = answer.ok()?;
    Some(Path::new(OsStr::from_bytes(name.get(..length.into())?)).file_name()?.into())
}

impl Search {
    fn new(held: Held, findings: mpsc::Sender<Finding>) -> Self {
        let (mut devices, mut verdicts) = (Vec::new(), HashMap::new());
        match &held {
            Held::Disk(disk) => {
                devices = mounts::devices_of(disk);
                let parts = devices.iter().flat_map(|&device| entries(in_sysfs(device)));
                let numbers = parts.filter_map(|part| {
                    first_line(part.join("partition")).and(first_line(part.join("dev")))
                });
                let partitions: Vec<_> =
                    numbers.filter_map(|text| device_number(&text, 10)).collect();
                devices.extend(partitions);
                verdicts.extend(devices.iter().map(|&device| (device, true)));
            }
            Held::Mount(point) => verdicts.extend(status(point).map(|it| (st_dev(&it), true))),
            Held::Filesets(_) | Held::Claims(_) => {}
        }
        Self { held, devices, verdicts, findings }
    }

    /// Once nobody listens, the search ends.
    fn report(&self, finding: Finding) -> Option<()> {
        self.findings.send(finding).ok()
    }

    fn run(mut self) -> Option<()> {
        let own = PathBuf::from(format!("/proc/{}", std::process::id()));
        let mut others: Vec<_> =
            entries("/proc").filter_map(|it| Some((process(&it)?, it))).collect();
        others.retain(|(_, folder)| *folder != own);
        others.sort_by_key(|(process, _)| process.pid);
        self.find_places(&own, &others)?;
        self.find_devices()?;
        let mut has_users = false;
        for (process, folder) in &others {
            if self.has_directory(folder) || self.has_open_file(folder) || self.has_mapping(folder)
            {
                has_users = true;
                self.report(Finding::User(process.clone()))?;
            }
        }
        // A thread can have directories and files of its own, and outlive the first of its process.
        for (process, folder) in others.iter().filter(|_| !has_users) {
            let mut threads = entries(folder.join("task")).skip(1);
            if threads.any(|it| self.has_directory(&it) || self.has_open_file(&it)) {
                self.report(Finding::User(process.clone()))?;
            }
        }
        self.report(Finding::End)
    }

    /// Reads the table of each mount namespace once for each root directory that it is seen from.
    fn find_places(&mut self, own: &Path, others: &[(Process, PathBuf)]) -> Option<()> {
        let own_namespace = std::fs::read_link(own.join("ns/mnt")).ok();
        let mut views = BTreeMap::<_, (&Path, Vec<Process>)>::new();
        for (process, folder) in others {
            match std::fs::read_link(folder.join("ns/mnt")) {
                Ok(namespace) if Some(&namespace) != own_namespace.as_ref() => {
                    let root = status(&folder.join("root")).map(|it| (st_dev(&it), it.stx_ino));
                    views
                        .entry((namespace, root))
                        .or_insert((folder, Vec::new()))
                        .1
                        .push(process.clone())
                }
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    self.report(Finding::Denied)?
                }
                _ => {}
            }
        }
        for (folder, residents) in [(own, Vec::new())].into_iter().chain(views.into_values()) {
            for mount in mounts::seen_by(folder) {
                if self.is_place(&mount, folder, residents.is_empty()) {
                    self.report(Finding::Place(Place {
                        point: mount.point,
                        residents: residents.clone(),
                    }))?;
                }
            }
        }
        Some(())
    }

    /// Whether `mount`, which the process of `folder` sees, holds it. It notes the verdict on the
    /// mount's files, so that other kinds of filesystem are never asked.
    fn is_place(&mut self, mount: &Mount, folder: &Path, is_own: bool) -> bool {
        let verdict = match (self.verdicts.get(&mount.st_dev), &self.held) {
            (Some(&known), _) => known,
            (None, Held::Filesets(filesets)) => {
                // Another aggregate can have a fileset of that name. A covered mount cannot be asked.
                let path =
                    folder.join("root").join(mount.point.strip_prefix("/").unwrap_or(&mount.point));
                let is_seen = || status(&path).is_some_and(|it| st_dev(&it) == mount.st_dev);
                let name = mount.fileset.as_deref().map(mounts::unescape);
                filesets.iter().any(|(id, wanted)| {
                    name.as_ref().is_some_and(|name| name.as_os_str().as_bytes() == wanted)
                        && (!is_seen() || fileset_id(&path) == Some(*id))
                })
            }
            (None, Held::Disk(_)) => self.devices.iter().any(|&device| mount.is_of(device)),
            (None, Held::Claims(_)) => mount.is_sagafs,
            (None, Held::Mount(_)) => false,
        };
        self.verdicts.insert(mount.st_dev, verdict);
        match &self.held {
            Held::Claims(_) => false,
            Held::Mount(point) => {
                let below = || {
                    point
                        .canonicalize()
                        .is_ok_and(|it| mount.point != it && mount.point.starts_with(it))
                };
                if is_own {
                    below()
                } else {
                    verdict
                }
            }
            Held::Filesets(_) | Held::Disk(_) => verdict,
        }
    }

    /// Loop devices over its files, and what the device mapper or RAID has built on a disk.
    fn find_devices(&mut self) -> Option<()> {
        let mut found: Vec<_> = self
            .devices
            .iter()
            .flat_map(|&device| entries(in_sysfs(device).join("holders")))
            .collect();
        for device in entries("/sys/block") {
            let backing = first_line(device.join("loop/backing_file"));
            if backing.is_some_and(|path| self.holds(Path::new(OsStr::from_bytes(&path)))) {
                found.push(device);
            }
        }
        let mut names = found.iter().filter_map(|it| it.file_name());
        names.try_for_each(|name| self.report(Finding::Device(name.as_bytes().to_vec())))
    }

    /// Whether a reference to the file at `path` holds it.
    fn holds(&mut self, path: &Path) -> bool {
        let Some(file) = status(path).filter(|_| !matches!(self.held, Held::Claims(_))) else {
            return false;
        };
        let is_the_disk = match &self.held {
            Held::Disk(_) if FileType::from_raw_mode(file.stx_mode.into()).is_block_device() => {
                self.devices.contains(&makedev(file.stx_rdev_major, file.stx_rdev_minor))
            }
            Held::Disk(disk) => (disk.dev(), disk.ino()) == (st_dev(&file), file.stx_ino),
            _ => false,
        };
        is_the_disk || self.judge(st_dev(&file), path)
    }

    /// The verdict on the filesystem of the file at `path`.
    fn judge(&mut self, st_dev: u64, path: &Path) -> bool {
        if let Some(&known) = self.verdicts.get(&st_dev) {
            return known;
        }
        let verdict = match (fileset_id(path), &self.held) {
            // The file may have been closed meanwhile, which says nothing of its filesystem.
            (None, _) if status(path).is_none() => return false,
            (None, _) | (_, Held::Mount(_)) => false,
            (Some(id), Held::Filesets(filesets)) => filesets.iter().any(|it| it.0 == id),
            (Some(_), Held::Claims(_)) => true,
            (Some(_), Held::Disk(_)) => {
                let Some(name) = device_name(path) else { return false };
                let is_named =
                    |&device| in_sysfs(device).read_link().is_ok_and(|it| it.ends_with(&name));
                self.devices.iter().any(is_named)
            }
        };
        *self.verdicts.entry(st_dev).or_insert(verdict)
    }

    fn has_directory(&mut self, folder: &Path) -> bool {
        ["cwd", "root"].iter().any(|link| self.holds(&folder.join(link)))
    }

    fn has_open_file(&mut self, folder: &Path) -> bool {
        entries(folder.join("fd")).any(|link| self.holds(&link) || self.has_claim(folder, &link))
    }

    /// The module lists the claims that belong to an open file in its `fdinfo`.
    fn has_claim(&mut self, folder: &Path, link: &Path) -> bool {
        let Held::Claims(ids) = &self.held else { return false };
        let wanted: Vec<_> = ids.iter().map(|id| format!("sagafs-claim:\t{id:016x}")).collect();
        let info = folder.join("fdinfo").join(link.file_name().unwrap_or_default());
        status(link).is_some_and(|file| self.judge(st_dev(&file), link))
            && std::fs::read_to_string(info)
                .is_ok_and(|text| text.lines().any(|line| wanted.iter().any(|it| it == line)))
    }

    fn has_mapping(&mut self, folder: &Path) -> bool {
        if matches!(self.held, Held::Claims(_)) {
            return false;
        }
        let table = std::fs::read(folder.join("maps")).unwrap_or_default();
        table.split(|&byte| byte == b'\n').any(|line| {
            let mut fields = line.split(|&byte| byte == b' ');
            let (Some(range), Some(device)) = (fields.next(), fields.nth(2)) else { return false };
            let Some(device) = device_number(device, 16).filter(|&device| device != 0) else {
                return false;
            };
            // Unlike the table, the names of the links have no leading zeros.
            let range = String::from_utf8_lossy(range);
            let ends: Vec<_> = range.split('-').map(|end| end.trim_start_matches('0')).collect();
            self.judge(device, &folder.join("map_files").join(ends.join("-")))
        })
    }
}
