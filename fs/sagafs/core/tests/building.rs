//! Claims, imports, and the operations that end a restore or a move.

use crate::rig::{filled, Rig, ROOT};
use fastrand::Rng;
use sagafs_core::format::{FileType, FilesetId, Role, Status, Step, VnodeId, BLOCK_BYTES};
use sagafs_core::sys::hosted::fail_allocations;
use sagafs_core::sys::now;
use sagafs_core::{Claim, Error, NewVnode, OpenFileset, Operation, Result, Snapshot, XattrMode};
use sagafs_sim::host;
use sagafs_sim::transfer::{self, encode};
use std::collections::BTreeSet;

const BUILT: &[u8] = b"built";
const FINISH: Operation<'_> = Operation::Finish { name: BUILT };
const END: (VnodeId, Step<'_>) = (VnodeId::FILESET, Step::End { next_vnode: ROOT, version: 0 });

fn administer(rig: &Rig, operations: &[Operation<'_>]) -> Result<()> {
    rig.aggregate.registry.administer(operations, &mut None)
}

fn begin(rig: &Rig, base: Option<&[u8]>) -> Claim {
    administer(rig, &[Operation::Begin { name: BUILT, base }]).unwrap();
    Claim::new(&rig.aggregate, BUILT).unwrap()
}

fn import(claim: &Claim, steps: &[(VnodeId, Step<'_>)]) -> Result<()> {
    claim.import(&encode(steps), || true)
}

fn send(from: &Rig, claim: &Claim) -> Result<()> {
    let import = &mut |batch: &[u8]| claim.import(batch, || true);
    transfer::send(&Snapshot::take(&from.open)?, None, &mut Rng::with_seed(0), import)
}

#[test]
fn a_claim_keeps_others_off_until_it_is_dropped() {
    let rig = Rig::new(64);
    drop((rig.fileset("a"), rig.fileset("b")));
    rig.clone_as("clone");
    let claims = [Claim::new(&rig.aggregate, b"a").unwrap(), begin(&rig, Some(b"clone"))];
    assert_eq!(Claim::new(&rig.aggregate, b"a").err(), Some(Error::Claimed));
    let operations = [
        FINISH,
        Operation::Swap { a: b"a", b: b"b" },
        Operation::Swap { a: b"b", b: b"a" },
        Operation::Rollback { name: b"a", clone: b"clone", keep_as: b"kept" },
        Operation::Delete { name: b"a" },
        Operation::Evict { name: BUILT },
    ];
    for operation in operations {
        assert_eq!(administer(&rig, &[operation]), Err(Error::Claimed), "{operation:?}");
    }
    drop(claims);
    drop(Claim::new(&rig.aggregate, b"a").unwrap());
    operations.iter().for_each(|&operation| administer(&rig, &[operation]).unwrap());
}

#[test]
fn a_mounted_fileset_is_evicted_only_while_it_is_still() {
    let rig = Rig::new(64);
    let user = rig.fileset("user");
    user.put("file", &filled(1, 3)).unwrap();
    let claim = Claim::new(&rig.aggregate, b"user").unwrap();
    let (evict, turnstile) = ([Operation::Evict { name: b"user" }], claim.turnstile());
    assert!(turnstile.enter().is_ok());
    turnstile.close();
    assert!(!turnstile.position().is_closed() && turnstile.leave().is_closed());
    assert!(turnstile.enter().is_err());
    assert_eq!(administer(&rig, &evict), Err(Error::Busy));
    turnstile.mark_still();
    assert_eq!(administer(&rig, &[Operation::Delete { name: b"user" }]), Err(Error::Busy));
    administer(&rig, &evict).unwrap();
    turnstile.open();
    drop(claim);

    rig.aggregate.registry.finish_deletions().unwrap();
    assert_eq!(user.get("file"), Ok(filled(1, 3)));
    assert_eq!(user.create("more"), Err(Error::ReadOnly));
    assert_eq!(rig.crash().aggregate.registry.fileset(b"user").err(), Some(Error::NoFileset));
    drop(user);
    rig.aggregate.registry.finish_deletions().unwrap();
    assert_eq!(rig.remount().aggregate.space.report().unwrap().live_blocks, 1);
}

#[test]
fn a_failed_expectation_undoes_its_list() {
    let rig = Rig::new(64);
    let (id, seen) = (rig.open.id(), rig.open.record().totals.version);
    rig.create("file").unwrap();
    let rename_if = |id, version| {
        let rename = Operation::Rename { from: b"root", to: b"new" };
        let (expect, mut failed) = (Operation::Expect { name: b"new", id, version }, None);
        let result = rig.aggregate.registry.administer(&[rename, expect], &mut failed);
        (result, failed, rig.aggregate.registry.fileset(b"root").is_ok())
    };
    assert_eq!(rename_if(id, Some(seen)), (Err(Error::Changed), Some(1), true));
    assert_eq!(rename_if(FilesetId(id.0 ^ 1), None), (Err(Error::Changed), Some(1), true));
    assert_eq!(rename_if(id, Some(seen + 1)), (Ok(()), None, false));
    let expect = |name| administer(&rig, &[Operation::Expect { name, id, version: None }]);
    assert_eq!([expect(b"new"), expect(b"root")], [Ok(()), Err(Error::NoFileset)]);
}

#[test]
fn a_half_built_fileset_is_of_no_use_until_it_is_finished() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 3)).unwrap();
    let [root, status] = [ROOT, file].map(|vnode| rig.open.status(vnode).unwrap());
    let vnode = |status: Status| Step::Vnode { status, target: &[] };
    let data = Step::Data { block: 0, bytes: &filled(1, 3) };
    let steps = [(ROOT, vnode(root)), (file, vnode(status)), (file, data)];
    import(&begin(&rig, None), &steps).unwrap();
    rig.aggregate.checkpoints.checkpoint().unwrap();

    let rig = rig.crash();
    assert_eq!(OpenFileset::open(&rig.aggregate, BUILT).err(), Some(Error::Inconsistent));
    let clone = Operation::Clone { source: BUILT, name: b"a", role: Role::Clone, replace: false };
    for operation in [FINISH, clone, Operation::Begin { name: b"a", base: Some(BUILT) }] {
        assert!(matches!(administer(&rig, &[operation]), Err(Error::Invalid(_))), "{operation:?}");
    }
    let claim = Claim::new(&rig.aggregate, BUILT).unwrap();
    assert!(Snapshot::take(&claim).is_err());
    import(&claim, &[(ROOT, Step::Entry { offset: 2, target: file, name: b"file" }), END]).unwrap();
    drop(claim);
    administer(&rig, &[FINISH]).unwrap();
    assert_eq!(rig.crash().fileset_at("built").get("file"), Ok(filled(1, 3)));
    let late = import(&Claim::new(&rig.aggregate, BUILT).unwrap(), &[END]);
    assert_eq!(late, Err(Error::Invalid("the fileset is not being built")));
}

#[test]
fn a_restore_that_does_not_fit_gives_all_its_space_back() {
    let rig = Rig::new(64);
    let blocks = rig.aggregate.space.capacity().free_blocks as usize * 2 / 3;
    rig.put("file", &filled(1, blocks)).unwrap();
    rig.aggregate.checkpoints.checkpoint().unwrap();
    let live_blocks = rig.aggregate.space.report().unwrap().live_blocks;
    assert_eq!(send(&rig, &begin(&rig, None)), Err(Error::NoSpace));
    let rig = rig.remount();
    assert_eq!(OpenFileset::open(&rig.aggregate, BUILT).err(), Some(Error::Inconsistent));
    administer(&rig, &[Operation::Delete { name: BUILT }]).unwrap();
    rig.aggregate.registry.finish_deletions().unwrap();
    assert_eq!(rig.remount().aggregate.space.report().unwrap().live_blocks, live_blocks);
}

#[test]
fn an_attribute_is_copied_and_so_is_its_absence() {
    let rig = Rig::new(64);
    let [from, to] = ["from", "to"].map(|name| rig.create(name).unwrap());
    let long = [7; 20_000];
    for (vnode, name, value) in [(from, b"a", &long[..]), (to, b"a", b"old"), (to, b"b", b"old")] {
        rig.open.set_xattr(vnode, name, Some(value), XattrMode::Any, now()).unwrap();
    }
    let claim = begin(&rig, Some(b"root"));
    let copy = |from, name| import(&claim, &[(to, Step::CopyXattr { from, name })]);
    assert_eq!(copy(VnodeId(99), b"b"), Err(Error::Stale));
    assert_eq!(*claim.xattr(to, b"b").unwrap(), *b"old");
    assert_eq!([copy(from, b"a"), copy(from, b"b"), copy(from, b"c")], [Ok(()); 3]);
    assert_eq!(*claim.xattr(to, b"a").unwrap(), long);
    assert_eq!(claim.xattr(to, b"b").err(), Some(Error::NoAttribute));
    assert_eq!(claim.status(to), rig.open.status(to));
    host::assert_fsck_clean(&rig.unmount());
}

#[test]
fn steps_on_the_same_blocks_keep_their_order() {
    let rig = Rig::new(64);
    let file = rig.put("file", &filled(1, 5)).unwrap();
    let status = rig.open.status(file).unwrap();
    let sized = |size| Step::Vnode { status: Status { size, ..status }, target: &[] };
    let steps = [
        Step::Data { block: 0, bytes: &filled(2, 5) },
        Step::Data { block: 0, bytes: &filled(3, 1) },
        Step::Hole { block: 1, count: 1 },
        Step::Data { block: 2, bytes: &filled(4, 1) },
        Step::Inline { block: 2, bytes: &[0] },
        Step::Data { block: 4, bytes: &filled(5, 1) },
        sized(4 * BLOCK_BYTES),
        sized(5 * BLOCK_BYTES),
    ];
    import(&begin(&rig, Some(b"root")), &steps.map(|step| (file, step))).unwrap();
    administer(&rig, &[FINISH]).unwrap();
    let expected = [3, 0, 0, 2, 0].map(|byte| filled(byte, 1)).concat();
    assert!(rig.crash().fileset_at("built").get("file").unwrap() == expected);
}

#[test]
fn a_vnode_that_is_half_deleted_is_sound() {
    for (file_type, target) in [(FileType::Regular, &b""[..]), (FileType::Symlink, b"target")] {
        let rig = Rig::new(64);
        let new = NewVnode { target, ..host::new_vnode(file_type) };
        let (vnode, _) = rig.open.create(ROOT, b"file", &new, now()).unwrap();
        for name in 1..=12 {
            rig.open.set_xattr(vnode, &[name], Some(&[7; 65_536]), XattrMode::Any, now()).unwrap();
        }
        rig.open.unlink(ROOT, b"file", now()).unwrap();
        let (claim, mut usages) = (begin(&rig, Some(b"root")), BTreeSet::new());
        for granted in 0.. {
            fail_allocations(granted..u64::MAX);
            let deleted = import(&claim, &[(vnode, Step::Delete)]);
            fail_allocations(0..0);
            if usages.insert(claim.record().visible()) {
                rig.aggregate.checkpoints.checkpoint().unwrap();
                host::assert_fsck_clean(&rig.wreck());
            }
            if deleted != Err(Error::NoMemory) {
                break;
            }
        }
        assert!(usages.len() > 2 && claim.status(vnode) == Err(Error::Stale), "{usages:?}");
    }
}
