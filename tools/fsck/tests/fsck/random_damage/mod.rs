//! Random damage never gives wrong data without an error, and a repair leaves the aggregate clean
//! and writable, with every loss reported, or says why it cannot.

mod victim;

use crate::support::content::{read_fileset, File, Files};
use crate::support::{assert_all_space_returns, findings, images, tally, Content, Disk, THOROUGH};
use fastrand::Rng;
use sagafs_core::format::{AclKind, VnodeId, BLOCK_BYTES};
use sagafs_core::sys::hosted::Device;
use sagafs_core::volume::read_superblock;
use sagafs_core::OpenFileset;
use sagafs_fsck::{plan, CloneFault, Error, Finding, NodeFault, TreeName, VnodeFault};
use std::collections::BTreeMap;
use std::sync::Arc;
use victim::Victim;

const VICTIMS: u64 = 16;

#[test]
fn a_thousand_damaged_images() {
    let victims: Vec<_> = (0..VICTIMS).map(Victim::new).collect();
    // In the last image the registry is lost with every node of the fileset root.
    tally((0..999).chain([3304]), |seed| {
        let victim = &victims[(seed % VICTIMS) as usize];
        let random = &mut Rng::with_seed(seed);
        let disk = victim.damaged(random);
        // With the end of the journal wiped, nothing can tell that more was once there.
        let tail_wiped =
            victim.last_record.is_some_and(|at| disk.get(at, 1) != victim.disk.get(at, 1));
        let states = |earlier: bool| {
            &victim.history[..if earlier || tail_wiped { victim.history.len() } else { 1 }]
        };
        assert_reads_are_right(&disk, &states);
        assert_repair_is_honest(&disk, &states, random)
    });
}

/// The states that an aggregate may be in: the last, or with true also the earlier ones.
type States<'a> = dyn Fn(bool) -> &'a [Content] + 'a;

fn assert_reads_are_right(disk: &Arc<Disk>, states: &States<'_>) {
    let Ok(aggregate) = images::open(disk) else { return };
    for name in states(false)[0].0.keys() {
        let Ok(fileset) = OpenFileset::open(&aggregate, name.as_bytes()) else { continue };
        // Replay stopped between two commits, and said so.
        if fileset.record().damaged {
            continue;
        }
        let (files, failed) = read_fileset(&fileset);
        let is_below = |path: &str, top: &str| {
            path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let agrees = |state: &Content| {
            let state = &state.0[name];
            files.iter().all(|(path, file)| state.get(path) == Some(file))
                && state.keys().all(|path| {
                    files.contains_key(path) || failed.iter().any(|top| is_below(path, top))
                })
        };
        assert!(states(aggregate.is_journal_damaged()).iter().any(agrees), "wrong data in {name}");
    }
}

fn assert_repair_is_honest(
    disk: &Arc<Disk>,
    states: &States<'_>,
    random: &mut Rng,
) -> &'static str {
    let plan = match plan(&disk.device(), &THOROUGH) {
        Ok(plan) => plan,
        Err(Error::Unrepairable(why)) if why.starts_with("both copies of the map and") => {
            return "refused: the map and the registry are lost";
        }
        Err(Error::Unrepairable(_) | Error::NotAggregate(_)) if !has_superblock(disk) => {
            return "refused: every superblock is lost";
        }
        Err(error) => panic!("{error}"),
    };
    let found = plan.report.findings.clone();
    plan.apply().unwrap();
    assert_eq!(findings(disk), []);
    let fileset = images::mount(disk);
    let after = Content::of(disk);
    images::make_file(&fileset, VnodeId::ROOT, "after the repair", 5000).unwrap();
    fileset.aggregate().stop_writing().unwrap();
    assert_all_space_returns(disk, random);

    let went_back = found.iter().any(|finding| {
        matches!(
            finding,
            Finding::JournalDamaged(_) | Finding::RecoveryFailed(_) | Finding::RolledBack { .. }
        )
    });
    for name in states(false)[0].0.keys() {
        if found.contains(&Finding::ChangesLost { fileset: name.into() }) {
            continue;
        }
        // A root that is gone has an empty one in its place.
        let is_gone = found.contains(&Finding::FilesetGone { fileset: name.into() });
        let files = after.0.get(name).filter(|_| !is_gone).cloned().unwrap_or_default();
        let excuses = Excuses::new(name, &found);
        let complaints =
            states(went_back).iter().map(|state| excuses.complaint(&state.0[name], &files));
        if let Some(complaints) = complaints.collect::<Option<Vec<_>>>() {
            let found: Vec<_> = found.iter().map(Finding::to_string).collect();
            panic!("unreported in {name}: {complaints:#?}, with {found:#?}");
        }
    }
    match (found.is_empty(), after == states(false)[0]) {
        (true, true) => "no fault: the damage was harmless",
        (true, false) => "no fault: the end of the journal was wiped, as if torn",
        (false, true) => "repaired with nothing lost",
        (false, false) => "repaired with losses, all reported",
    }
}

fn has_superblock(disk: &Arc<Disk>) -> bool {
    read_superblock(&Device::new(disk.clone()), true).is_ok()
}

/// What a repair has admitted of one fileset.
#[derive(Default)]
struct Excuses<'a> {
    faults: BTreeMap<VnodeId, Vec<&'a VnodeFault>>,
    /// Then a file can be gone together with its name, so that nobody can list it.
    lost_node: bool,
}

impl<'a> Excuses<'a> {
    fn new(name: &str, found: &'a [Finding]) -> Self {
        let mut excuses = Self::default();
        for finding in found {
            match finding {
                Finding::Clone { fileset, fault: CloneFault::SharesDamage(origin) }
                    if fileset == name =>
                {
                    return Self::new(origin, found)
                }
                Finding::Vnode { fileset, vnode, fault, .. } if fileset == name => {
                    excuses.faults.entry(*vnode).or_default().push(fault)
                }
                Finding::Node { tree, fault: NodeFault::Lost(_), .. } => {
                    excuses.lost_node |=
                        *tree == TreeName::Registry || *tree == TreeName::Fileset(name.into())
                }
                _ => {}
            }
        }
        excuses
    }

    fn of(&self, vnode: VnodeId) -> impl Iterator<Item = &'a VnodeFault> + '_ {
        self.faults.get(&vnode).into_iter().flatten().copied()
    }

    /// The first difference that was not reported.
    fn complaint(&self, before: &Files, after: &Files) -> Option<String> {
        // If the fileset's record was lost, this directory may have the number of a lost file.
        let old_files = after.iter().filter(|(path, _)| *path != "/lost+found");
        let by_vnode: BTreeMap<_, _> =
            old_files.map(|(path, file)| (file.vnode, (path, file))).collect();
        let in_lost_found = |path: &str| path.starts_with("/lost+found");
        let is_new = |(path, file): &(&String, &File)| {
            !in_lost_found(path) && before.get(*path).is_none_or(|old| old.vnode != file.vnode)
        };
        if let Some((path, _)) = after.iter().find(is_new) {
            return Some(format!("{path} appeared"));
        }
        before.iter().find_map(|(path, old)| {
            let new = by_vnode.get(&old.vnode).map(|&(_, file)| file);
            let dir = before.get(path.rsplit_once('/').unwrap_or_default().0)?.vnode;
            let name_lost = |fault: &VnodeFault| {
                matches!(fault, VnodeFault::EntriesLost(_) | VnodeFault::StatusLost)
            };
            let unnamed =
                self.lost_node && (!by_vnode.contains_key(&dir) || self.of(dir).any(name_lost));
            let moved_along = by_vnode.get(&dir).is_some_and(|(path, _)| in_lost_found(path));
            let fine = match new {
                Some(new) => {
                    (after.contains_key(path) || unnamed || moved_along) && self.explains(old, new)
                }
                None => unnamed || self.of(old.vnode).any(|fault| *fault == VnodeFault::Lost),
            };
            (!fine).then(|| format!("{path} was {old:?} and is {new:?}"))
        })
    }

    fn explains(&self, old: &File, new: &File) -> bool {
        let mut expected = old.clone();
        let is_inside_or_kept = |block: &u64| {
            block * BLOCK_BYTES < new.bytes.len() as u64 || new.unwritten.contains(block)
        };
        for fault in self.of(old.vnode) {
            match fault {
                VnodeFault::StatusLost => {
                    (expected.uid, expected.permissions) = (new.uid, new.permissions);
                    expected.bytes.truncate(new.bytes.len());
                    expected.flags = Default::default();
                    expected.unwritten.retain(is_inside_or_kept);
                }
                VnodeFault::DataLost { bytes, .. } => {
                    let lost = expected.bytes.iter_mut().take(bytes.end as usize);
                    lost.skip(bytes.start as usize).for_each(|byte| *byte = 0);
                    expected.unwritten.retain(|block| !bytes.contains(&(block * BLOCK_BYTES)));
                }
                VnodeFault::OverhangInLostLeaf => expected.unwritten.retain(is_inside_or_kept),
                VnodeFault::BrokenXattr(name) => drop(expected.xattrs.remove(name)),
                VnodeFault::XattrsInLostLeaf => {
                    expected.xattrs.retain(|name, _| new.xattrs.contains_key(name))
                }
                VnodeFault::AclLost(kind) | VnodeFault::AclInDoubt(kind) => {
                    let name = kind.xattr().to_bytes();
                    expected.xattrs.remove(name);
                    match kind {
                        AclKind::Object => expected.permissions &= 0o700,
                        _ => expected
                            .xattrs
                            .extend(new.xattrs.get(name).map(|acl| (name.into(), acl.clone()))),
                    }
                }
                _ => {}
            }
        }
        // Nothing excuses a file that is open to others and lacks an ACL that it had.
        let has = |file: &File, kind: AclKind| file.xattrs.contains_key(kind.xattr().to_bytes());
        let unguarded = AclKind::ALL.into_iter().any(|kind| has(old, kind) && !has(new, kind));
        expected == *new && (!unguarded || new.permissions & 0o077 == 0)
    }
}
