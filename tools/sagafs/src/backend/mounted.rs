//! A mounted aggregate, reached by ioctl on any of its files.

use super::uapi::{self, Request};
use super::{refusal, Backend, Exporting, Fileset, Purpose, Status};
use crate::disk::mounts::Mount;
use crate::holders::{needed_by, Holders};
use crate::text::name::{escape, show};
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{self, Mode, OFlags, StatFs};
use rustix::io::Errno;
use sagafs_core::fileset::{Dropped, DroppedBy};
use sagafs_core::format::{Encoded, Role, Settings};
use sagafs_core::format::{FilesetId, Generation, Place, Statistics, VnodeId, STATFS_MAGIC};
use sagafs_core::{Capacity, Error, Finding, Operation, Report, Scrub};
use std::os::fd::OwnedFd;
use std::path::Path;

pub struct Mounted(OwnedFd);

pub(super) fn is_sagafs(filesystem: StatFs) -> bool {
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
        let mounted = plain.find_map(Self::on);
        mounted.map(Some).with_context(|| format!("no permission to open {}", show(&path)))
    }

    /// The aggregate of `mount`, unless another mount covers it.
    pub fn at(mount: &Mount) -> Option<Self> {
        let is_the_mount =
            |found: &Self| fs::fstat(&found.0).is_ok_and(|stat| stat.st_dev == mount.st_dev);
        Self::on(&mount.point).filter(is_the_mount)
    }

    fn on(path: &Path) -> Option<Self> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = fs::open(path, flags, Mode::empty()).ok()?;
        fs::fstatfs(&file).is_ok_and(is_sagafs).then_some(Self(file))
    }

    fn info(&self, name: &[u8], flags: u64) -> Result<Option<Fileset>> {
        let ask = |info: &mut uapi::Info| {
            info.flags = flags;
            info.fileset.name[..name.len()].copy_from_slice(name);
        };
        match uapi::call(&self.0, ask) {
            Err(Errno::NOENT) => Ok(None),
            info => describe(&info.map_err(explain)?.fileset).map(Some),
        }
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
        Errno::IO => anyhow!(
            "the device has failed a request, or the aggregate has stopped writing; \
             `sagafs status` and `dmesg` say which"
        ),
        _ => anyhow!("the module failed: {errno}; `dmesg` may say why"),
    }
}

/// The failure of an ioctl that may give a reason.
fn explain_with(reason: &[u8], errno: Errno) -> anyhow::Error {
    match escape(&terminated(reason)) {
        _ if errno == Errno::ROFS => explain(errno),
        reason if reason.is_empty() => explain(errno),
        reason => anyhow!(reason),
    }
}

fn describe(found: &uapi::Fileset) -> Result<Fileset> {
    let is = |state: u64| found.state & state != 0;
    let role = u8::try_from(found.role).ok().and_then(Role::from_code);
    Ok(Fileset {
        id: FilesetId(found.id),
        name: terminated(&found.name),
        damaged: is(uapi::FILESET_DAMAGED),
        cut: is(uapi::FILESET_CUT),
        created: found.created,
        version: found.version,
        vnodes: found.vnodes,
        next_vnode: VnodeId(found.next_vnode),
        public_id: found.public_id,
        clone_of: found.clone_of,
        role: role.context("a fileset is of an unknown type; upgrade sagafs")?,
        inconsistent: is(uapi::FILESET_INCONSISTENT),
        mounted: is(uapi::FILESET_MOUNTED),
        is_being_read: is(uapi::FILESET_BEING_READ),
        visible: found.visible,
        allocated: found.allocated,
        settings: Settings {
            quota: found.quota,
            alloc_limit: found.alloc_limit,
            offline: is(uapi::FILESET_OFFLINE),
            guarded: is(uapi::FILESET_GUARDED),
            write_delay: found.policy.write_delay,
            keep: found.policy.keep,
            history_limit: found.history_limit,
            group: Encoded::copy_of(&terminated(&found.policy.group)).unwrap_or_default(),
            message: Encoded::copy_of(&terminated(&found.message)).unwrap_or_default(),
        },
        uuid: found.uuid,
        origin: (found.origin != 0).then_some(FilesetId(found.origin)),
        generation: found.generation,
        // A module that knows no sequence numbers may still be loaded when a tick runs.
        sequence: if found.sequence == 0 { found.generation } else { found.sequence },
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
            out.state = u64::from(settings.offline) * uapi::FILESET_OFFLINE
                + u64::from(settings.guarded) * uapi::FILESET_GUARDED;
            (out.policy.write_delay, out.policy.keep) = (settings.write_delay, settings.keep);
            out.policy.group[..settings.group.len()].copy_from_slice(&settings.group);
            out.message[..settings.message.len()].copy_from_slice(&settings.message);
            out.history_limit = match settings.history_limit {
                Settings::SAME_LIMIT => 0,
                0 => u64::MAX,
                bytes => bytes,
            };
            (uapi::OP_SET, &[name])
        }
        Operation::Stamp { name, created, sequence, cut } => {
            (out.created, out.version) = (created, sequence);
            out.state = u64::from(cut) * uapi::FILESET_CUT;
            (uapi::OP_STAMP, &[name])
        }
        Operation::Rename { from, to } => (uapi::OP_RENAME, &[from, to]),
        Operation::Delete { name } => (uapi::OP_DELETE, &[name]),
        Operation::Swap { a, b } => (uapi::OP_SWAP, &[a, b]),
        Operation::Rollback { name, clone, keep_as } => {
            (uapi::OP_ROLLBACK, &[name, clone, keep_as])
        }
        Operation::Begin { name, base } => (uapi::OP_BEGIN, &[name, base.unwrap_or_default()]),
        Operation::Finish { name } => (uapi::OP_FINISH, &[name]),
        Operation::Identify { name, public_id, clone_of, uuid } => {
            (out.id, out.clone_of) = (public_id.unwrap_or(0), clone_of.unwrap_or(0));
            out.uuid = uuid.unwrap_or_default();
            (uapi::OP_IDENTIFY, &[name])
        }
        Operation::Evict { name } => (uapi::OP_EVICT, &[name]),
        Operation::Expect { name, id, version } => {
            (out.id, out.version) = (id.0, version.unwrap_or(u64::MAX));
            (uapi::OP_EXPECT, &[name])
        }
    };
    out.kind = kind;
    for (field, name) in [&mut out.name, &mut out.other, &mut out.keep_as].into_iter().zip(names) {
        field[..name.len()].copy_from_slice(name);
    }
}

/// The bytes before the first NUL.
pub(super) fn terminated(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().copied().take_while(|&byte| byte != 0).collect()
}

impl Backend for Mounted {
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
            lost_writes: status.lost_writes,
            dropped_changes: status.dropped_changes,
        };
        let report = Report {
            generation: Generation(status.generation),
            space: Capacity { total_blocks: status.total_blocks, free_blocks: status.free_blocks },
            live_blocks: status.live_blocks,
            segments: status.segments,
            free_segments: status.free_segments,
            catalog_segments: status.catalog_segments,
            retired_segments: status.retired_segments,
            histogram: status.histogram,
            statistics,
            format: status.format,
            condition: sagafs_core::Condition {
                halted: status.state & uapi::STATE_HALTED != 0,
                device_away: status.state & uapi::STATE_DEVICE_AWAY != 0,
                device_full: status.state & uapi::STATE_DEVICE_FULL != 0,
                damaged: status.state & uapi::STATE_DAMAGED != 0,
            },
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

    fn list(&self, with_deleted: bool) -> Result<Vec<Fileset>> {
        let mut filesets: Vec<Fileset> = Vec::new();
        loop {
            let after = filesets.last().map_or(0, |last| last.id.0);
            let list = self.call(|list: &mut uapi::List| {
                (list.flags, list.after) = (u64::from(with_deleted) * uapi::LIST_DELETED, after);
            })?;
            if list.count == 0 {
                return Ok(filesets);
            }
            for found in list.filesets.iter().take(list.count as usize) {
                filesets.push(describe(found)?);
            }
        }
    }

    fn dropped(&self, fileset: FilesetId, which: DroppedBy) -> Result<Vec<Dropped>> {
        let (mut all, mut cursor) = (Vec::new(), ([0; 3], [0; 288]));
        loop {
            let ask = |ask: &mut uapi::Dropped| {
                ask.flags = u64::from(which == DroppedBy::Deletion) * uapi::DROPPED_OWN;
                (ask.fileset, (ask.cursor, ask.key)) = (fileset.0, cursor);
            };
            let answer = match uapi::call(&self.0, ask) {
                // It is being freed.
                Err(Errno::NOENT) => return Ok(all),
                answer => answer.map_err(explain)?,
            };
            all.extend(answer.blocks.iter().take(answer.count as usize).map(
                |&uapi::Blocks { birth, count, address, references, total }| Dropped {
                    birth,
                    blocks: count,
                    address,
                    references,
                    total,
                },
            ));
            if answer.finished != 0 {
                return Ok(all);
            }
            cursor = (answer.cursor, answer.key);
        }
    }

    fn fileset(&self, name: &[u8]) -> Result<Option<Fileset>> {
        self.info(name, 0)
    }

    fn settled(&self, fileset: Fileset) -> Result<Fileset> {
        let again = fileset.mounted.then(|| self.info(&fileset.name, uapi::INFO_SETTLE));
        Ok(again.transpose()?.flatten().unwrap_or(fileset))
    }

    fn administer(&self, operations: &[Operation<'_>]) -> Result<()> {
        let (answer, outcome) = uapi::administer(&self.0, operations, encode);
        outcome.map_err(|errno| match escape(&terminated(&answer.reason)) {
            reason if reason.is_empty() => explain(errno),
            reason => {
                let failed = operations.get(answer.failed as usize);
                let cause = Error::from_code(answer.cause);
                Holders::add_to(refusal(failed, cause, &reason), cause, self, &needed_by(failed))
            }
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

    fn open(&self, name: &[u8], purpose: Purpose) -> Result<(u64, Fileset)> {
        let (answer, outcome) = uapi::exchange(&self.0, |open: &mut uapi::Open| {
            open.name[..name.len()].copy_from_slice(name);
            open.purpose = match purpose {
                Purpose::Read => uapi::OPEN_READ,
                Purpose::Build => uapi::OPEN_BUILD,
                Purpose::Busy => uapi::OPEN_BUSY,
            };
        });
        outcome.map_err(|errno| {
            let refusal = explain_with(&answer.reason, errno);
            Holders::add_to(refusal, Error::from_code(answer.cause), self, &[name])
        })?;
        Ok((answer.handle, describe(&answer.fileset)?))
    }

    fn release(&self, handle: u64) {
        // It ends with the process at the latest.
        let _ = self.call(|close: &mut uapi::Close| close.handle = handle);
    }

    fn export(&self, request: &mut Exporting, batch: &mut [u8]) -> Result<(usize, bool)> {
        let (answer, outcome) = uapi::export(&self.0, batch, |export| {
            (export.handle, export.base) = (request.handle, request.base.unwrap_or(0));
            (export.parts, export.cursor) = (request.parts.0, request.cursor);
        });
        outcome.map_err(|errno| explain_with(&answer.reason, errno))?;
        request.cursor = answer.cursor;
        Ok((answer.length as usize, answer.finished != 0))
    }

    fn import(&self, handle: u64, batch: &[u8]) -> Result<()> {
        let (answer, outcome) = uapi::exchange(&self.0, |import: &mut uapi::Import| {
            import.handle = handle;
            (import.buffer, import.length) = (batch.as_ptr() as u64, batch.len() as u64);
        });
        outcome.map_err(|errno| explain_with(&answer.reason, errno))
    }

    fn is_sole_writer(&self) -> bool {
        false
    }

    fn close(&self) -> Result<()> {
        Ok(())
    }
}
