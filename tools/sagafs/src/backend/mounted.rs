//! A mounted aggregate, reached by ioctl on any of its files.

use super::uapi::{self, Request};
use super::{refusal, Backend, Fileset, Status};
use crate::disk::mounts::Mount;
use crate::text::name::{escape, show};
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{self, Mode, OFlags, StatFs};
use rustix::io::Errno;
use sagafs_core::format::{Encoded, Role, Settings};
use sagafs_core::format::{FilesetId, Generation, Place, Statistics, VnodeId, STATFS_MAGIC};
use sagafs_core::{Finding, Operation, Report, Scrub, Space};
use std::os::fd::OwnedFd;
use std::path::Path;

pub struct Mounted(OwnedFd);

fn is_sagafs(filesystem: StatFs) -> bool {
    filesystem.f_type as u32 == STATFS_MAGIC
}

impl Mounted {
    /// The aggregate that holds `path`, if that is in a mounted fileset.
    pub fn holding(path: &Path) -> Result<Option<Self>> {
        if !fs::statfs(path).is_ok_and(is_sagafs) {
            return Ok(None);
        }
        // A special file's ioctls go elsewhere, and a file may be unreadable. Any above will do.
        let path = path.canonicalize()?;
        let mut plain = path.ancestors().filter(|path| path.is_dir() || path.is_file());
        let mounted = plain.find_map(Self::open);
        mounted.map(Some).with_context(|| format!("no permission to open {}", show(&path)))
    }

    /// The aggregate of `mount`, unless another mount covers it.
    pub fn at(mount: &Mount) -> Option<Self> {
        let is_the_mount =
            |found: &Self| fs::fstat(&found.0).is_ok_and(|stat| stat.st_dev == mount.st_dev);
        Self::open(&mount.point).filter(is_the_mount)
    }

    fn open(path: &Path) -> Option<Self> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = fs::open(path, flags, Mode::empty()).ok()?;
        fs::fstatfs(&file).is_ok_and(is_sagafs).then_some(Self(file))
    }

    fn call<T: Request>(&self, fill: impl FnOnce(&mut T)) -> Result<T> {
        uapi::call(&self.0, fill).map_err(explain)
    }
}

fn explain(errno: Errno) -> anyhow::Error {
    match errno {
        Errno::PERM => anyhow!("this needs root while the aggregate is mounted; use sudo"),
        Errno::ROFS => anyhow!("the mount is read-only; name a writable one, or use -o remount,rw"),
        Errno::NOTTY => anyhow!("the loaded module is older than this program; upgrade it"),
        _ => anyhow!("the module failed: {errno}; `dmesg` may say why"),
    }
}

fn describe(found: &uapi::Fileset) -> Result<Fileset> {
    let is = |state: u64| found.state & state != 0;
    let role = u8::try_from(found.role).ok().and_then(Role::from_code);
    Ok(Fileset {
        id: FilesetId(found.id),
        name: terminated(&found.name),
        damaged: is(uapi::FILESET_DAMAGED),
        created: found.created,
        version: found.version,
        vnodes: found.vnodes,
        public_id: found.public_id,
        clone_of: found.clone_of,
        role: role.context("a fileset is of an unknown type; upgrade sagafs")?,
        inconsistent: is(uapi::FILESET_INCONSISTENT),
        mounted: is(uapi::FILESET_MOUNTED),
        visible: found.visible,
        allocated: found.allocated,
        settings: Settings {
            quota: found.quota,
            alloc_limit: found.alloc_limit,
            offline: is(uapi::FILESET_OFFLINE),
            message: Encoded::copy_of(&terminated(&found.message)).unwrap_or_default(),
        },
        uuid: found.uuid,
    })
}

/// Fills in `out`, which is zeros. Valid names and messages are shorter than their fields.
fn encode(operation: &Operation<'_>, out: &mut uapi::Operation) {
    let (kind, names): (u64, &[&[u8]]) = match *operation {
        Operation::Create { name, owner } => {
            (out.uid, out.gid, out.permissions) =
                (owner.uid.into(), owner.gid.into(), owner.permissions.into());
            (uapi::OP_CREATE, &[name])
        }
        Operation::Clone { source, name, role, replace } => {
            out.role = role as u64;
            (if replace { uapi::OP_RECLONE } else { uapi::OP_CLONE }, &[source, name])
        }
        Operation::Set { name, settings } => {
            (out.quota, out.alloc_limit) = (settings.quota, settings.alloc_limit);
            out.state = if settings.offline { uapi::FILESET_OFFLINE } else { 0 };
            out.message[..settings.message.len()].copy_from_slice(&settings.message);
            (uapi::OP_SET, &[name])
        }
        Operation::Rename { from, to } => (uapi::OP_RENAME, &[from, to]),
        Operation::Delete { name } => (uapi::OP_DELETE, &[name]),
        Operation::Swap { a, b } => (uapi::OP_SWAP, &[a, b]),
        Operation::Rollback { name, clone, keep_as } => {
            (uapi::OP_ROLLBACK, &[name, clone, keep_as])
        }
        // The module has no ioctl for building a fileset, and refuses the kind 0.
        Operation::Begin { .. } | Operation::Finish { .. } | Operation::Identify { .. } => (0, &[]),
    };
    out.kind = kind;
    for (field, name) in [&mut out.name, &mut out.other, &mut out.keep_as].into_iter().zip(names) {
        field[..name.len()].copy_from_slice(name);
    }
}

/// The bytes before the first NUL.
fn terminated(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().copied().take_while(|&byte| byte != 0).collect()
}

impl Backend for Mounted {
    fn is_mounted(&self) -> bool {
        true
    }

    fn status(&self) -> Result<Status> {
        let status: uapi::Status = self.call(|_| ())?;
        let statistics = Statistics {
            user_bytes: status.user_bytes,
            written_blocks: status.written_blocks,
            moved_blocks: status.moved_blocks,
            cleaned_segments: status.cleaned_segments,
            commits: status.commits,
            read_errors: status.read_errors,
            write_errors: status.write_errors,
            checksum_errors: status.checksum_errors,
        };
        let report = Report {
            generation: Generation(status.generation),
            space: Space { total_blocks: status.total_blocks, free_blocks: status.free_blocks },
            live_blocks: status.live_blocks,
            segments: status.segments,
            free_segments: status.free_segments,
            catalog_segments: status.catalog_segments,
            retired_segments: status.retired_segments,
            histogram: status.histogram,
            statistics,
            halted: status.state & uapi::STATE_HALTED != 0,
        };
        Ok(Status {
            uuid: status.uuid,
            cell: status.cell,
            label: terminated(&status.label),
            created: status.created,
            mounted: true,
            journal_damaged: status.state & uapi::STATE_JOURNAL_DAMAGED != 0,
            report,
        })
    }

    fn filesets(&self) -> Result<Vec<Fileset>> {
        let mut filesets: Vec<Fileset> = Vec::new();
        loop {
            let after = filesets.last().map_or(0, |last| last.id.0);
            let list = self.call(|list: &mut uapi::List| list.after = after)?;
            if list.count == 0 {
                return Ok(filesets);
            }
            for found in list.filesets.iter().take(list.count as usize) {
                filesets.push(describe(found)?);
            }
        }
    }

    fn fileset(&self, name: &[u8]) -> Result<Option<Fileset>> {
        let ask = |info: &mut uapi::Info| info.fileset.name[..name.len()].copy_from_slice(name);
        match uapi::call(&self.0, ask) {
            Err(Errno::NOENT) => Ok(None),
            info => describe(&info.map_err(explain)?.fileset).map(Some),
        }
    }

    fn administer(&self, operations: &[Operation<'_>]) -> Result<()> {
        let (answer, outcome) = uapi::exchange(&self.0, |batch: &mut uapi::Administer| {
            batch.count = operations.len() as u64;
            operations.iter().zip(&mut batch.operations).for_each(|(from, to)| encode(from, to));
        });
        outcome.map_err(|errno| match escape(&terminated(&answer.reason)) {
            reason if reason.is_empty() => explain(errno),
            reason => refusal(operations.get(answer.failed as usize), &reason),
        })
    }

    fn reap_step(&self) -> Result<bool> {
        Ok(self.call(|_: &mut uapi::Reap| ())?.more != 0)
    }

    fn clean(&self, wanted: u64) -> Result<u64> {
        Ok(self.call(|clean: &mut uapi::Clean| clean.wanted = wanted)?.emptied)
    }

    fn grow(&self) -> Result<(u64, u64)> {
        let grow: uapi::Grow = self.call(|_| ())?;
        Ok((grow.old_segments, grow.new_segments))
    }

    fn scrub_step(&self, scrub: &mut Scrub) -> Result<Option<Finding>> {
        let step = self.call(|step: &mut uapi::Scrub| scrub.encode(&mut step.cursor))?;
        let verified_blocks = scrub.verified_blocks + step.verified_blocks;
        *scrub = Scrub::decode(&step.cursor).context("the module and this program differ")?;
        scrub.verified_blocks = verified_blocks;
        let uapi::Scrub { vnode, block, count, .. } = step;
        let fileset = FilesetId(step.fileset);
        Ok(Some(match step.finding {
            uapi::SCRUB_NOTHING => return Ok(None),
            uapi::SCRUB_FINISHED => Finding::Finished,
            uapi::SCRUB_HEALED => Finding::Healed(Place(block)),
            uapi::SCRUB_BAD_COPY => Finding::BadCopy(Place(block)),
            uapi::SCRUB_BAD_CATALOG => Finding::BadCatalog(Place(block)),
            uapi::SCRUB_BAD_NODE => {
                Finding::BadNode(fileset, VnodeId(vnode)..VnodeId(vnode + count))
            }
            uapi::SCRUB_BAD_DATA => Finding::BadData(fileset, VnodeId(vnode), block..block + count),
            other => bail!("the module found damage of an unknown kind, {other}; upgrade sagafs"),
        }))
    }

    fn path_of(&self, fileset: FilesetId, vnode: VnodeId) -> Option<Vec<u8>> {
        let found =
            self.call(|path: &mut uapi::Path| (path.fileset, path.vnode) = (fileset.0, vnode.0));
        Some(terminated(&found.ok()?.path))
    }

    fn close(&self) -> Result<()> {
        Ok(())
    }
}
