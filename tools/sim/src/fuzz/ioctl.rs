//! Making the calls that the ioctls make, with any arguments and in any order.

use super::arguments::Arguments;
use super::innocent::{self, accepted};
use super::sample::{add_group, BASE, TWO_STATES};
use crate::host::OWNER;
use crate::transfer::{self, NO_END};
use sagafs_core::format::{Encoded, FilesetId, Role, Settings, Sink, Steps, VnodeId};
use sagafs_core::format::{BATCH_MIN, ROOT_FILESET};
use sagafs_core::sys::Shared;
use sagafs_core::{Aggregate, Claim, Cursor, Error, Export, Finding, OpenFileset, Operation};
use sagafs_core::{Label, Owner, Parts, Result, Scrub, Snapshot};
use std::collections::BTreeSet;
use std::ops::Range;

/// An export or a scrub of the sample that takes more calls than this will never end.
const CALLS_MAX: usize = 1000;

type Call = fn(&mut Caller<'_>) -> Result<()>;

/// Some are there twice, to be made more often.
const CALLS: &[(&str, Call)] = &[
    ("administer", |caller| caller.administer()),
    ("administer", |caller| caller.administer()),
    ("import", |caller| caller.import()),
    ("import", |caller| caller.import()),
    ("import", |caller| caller.import()),
    ("export", |caller| caller.export()),
    ("scrub", |caller| caller.scrub()),
    ("path", |caller| caller.path()),
    ("open", |caller| caller.open()),
    ("close", |caller| caller.close()),
    ("mount", |caller| caller.mount()),
    ("ranges", |caller| caller.ranges()),
    ("ranges", |caller| caller.ranges()),
    ("label", |caller| {
        caller.aggregate.checkpoints.set_label(Label::new(caller.input.fileset_name())?)
    }),
];

struct Caller<'a> {
    input: Arguments<'a>,
    aggregate: &'a Shared<Aggregate>,
    snapshots: Vec<Snapshot>,
    claims: Vec<Claim>,
    mounts: Vec<OpenFileset>,
    /// The last batch of the last export.
    exported: Vec<u8>,
}

/// Makes the calls that `input` stands for. Returns their kinds, and whether they succeeded.
pub fn ioctl(input: &[u8]) -> BTreeSet<(&'static str, bool)> {
    let (disk, aggregate) = &innocent::open(&TWO_STATES);
    let mut caller = Caller::new(aggregate, Arguments(input)).expect("the sample is sound");
    let mut outcomes = BTreeSet::new();
    while !caller.input.0.is_empty() {
        let (kind, call) = caller.input.one_of(CALLS);
        outcomes.insert((kind, accepted(call(&mut caller)).is_some()));
    }
    drop(caller);
    innocent::assert_unharmed(disk, aggregate);
    outcomes
}

/// The position of one of `handles`.
fn choose<T>(input: &mut Arguments<'_>, handles: &[T]) -> Result<usize> {
    usize::from(input.byte()).checked_rem(handles.len()).ok_or(Error::Invalid("no such handle"))
}

impl<'a> Caller<'a> {
    /// Starts with two filesets open for reading, and one for building.
    fn new(aggregate: &'a Shared<Aggregate>, mut input: Arguments<'a>) -> Result<Self> {
        let begin = Operation::Begin { name: b"built", base: (!input.is_rare()).then_some(BASE) };
        aggregate.registry.administer(&[begin], &mut None)?;
        let take = |name| Snapshot::take(&OpenFileset::open(aggregate, name)?);
        let snapshots = vec![take(ROOT_FILESET)?, take(BASE)?];
        let claims = vec![Claim::new(aggregate, b"built")?];
        Ok(Self { input, aggregate, snapshots, claims, mounts: Vec::new(), exported: Vec::new() })
    }

    fn id(&mut self) -> FilesetId {
        let found = self.aggregate.registry.fileset_id(self.input.fileset_name());
        accepted(found).unwrap_or_else(|| FilesetId(self.input.number()))
    }

    fn operation<'s>(&mut self, settings: &'s Settings) -> Operation<'s>
    where
        'a: 's,
    {
        let (name, other) = (self.input.fileset_name(), self.input.fileset_name());
        let input = &mut self.input;
        match input.byte() % 13 {
            0 => Operation::Create { name, owner: Owner { uid: input.number() as u32, ..OWNER } },
            1 => Operation::Begin { name, base: input.flag().then_some(other) },
            2 => Operation::Finish { name },
            3 | 4 => {
                let role = input.one_of(&[
                    Role::ReadWrite,
                    Role::Clone,
                    Role::Backup,
                    Role::Replica,
                    Role::History,
                ]);
                Operation::Clone { source: name, name: other, role, replace: input.flag() }
            }
            5 => Operation::Set { name, settings },
            6 => {
                let [public_id, clone_of] = [(); 2].map(|()| input.flag().then(|| input.number()));
                let uuid = input.flag().then(|| [input.byte(); 16]);
                Operation::Identify { name, public_id, clone_of, uuid }
            }
            7 if input.flag() => {
                let (created, sequence) = (input.number() as i64, input.number());
                Operation::Stamp { name, created, sequence, cut: input.flag() }
            }
            7 => Operation::Rename { from: name, to: other },
            8 => Operation::Delete { name },
            9 => Operation::Evict { name },
            10 => Operation::Swap { a: name, b: other },
            11 => Operation::Rollback { name, clone: other, keep_as: input.fileset_name() },
            _ => {
                let version = input.flag().then(|| input.number());
                Operation::Expect { name, version, id: self.id() }
            }
        }
    }

    fn administer(&mut self) -> Result<()> {
        let input = &mut self.input;
        let [quota, alloc_limit] = [(); 2].map(|()| input.number().wrapping_mul(10_001));
        let message = Encoded::copy_of(input.fileset_name()).unwrap_or_default();
        let settings = Settings {
            quota,
            alloc_limit,
            offline: input.is_rare(),
            message,
            write_delay: input.number() as u32,
            group: Encoded::copy_of(input.fileset_name())
                .filter(|_| input.is_rare())
                .unwrap_or_default(),
            ..Settings::default()
        };
        let count = input.one_of(&[1, 1, 1, 2, 3, 5]);
        let operations = Vec::from_iter((0..count).map(|_| self.operation(&settings)));
        let (before, mut failed) = (self.listing(), None);
        self.aggregate.registry.administer(&operations, &mut failed).inspect_err(|error| {
            assert_eq!(self.listing(), before, "{operations:?} gives {error:?}, and has an effect");
        })
    }

    fn listing(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let listed = self.aggregate.registry.filesets(|it| {
            let label = (it.name, it.id, it.public_id, it.clone_of, it.uuid, it.role);
            lines.push(format!("{:?}", (label, it.settings, it.inconsistent, it.visible())));
            Ok(())
        });
        listed.map(|()| lines).expect("filesets can be listed")
    }

    fn import(&mut self) -> Result<()> {
        let input = &mut self.input;
        let claim = &self.claims[choose(input, &self.claims)?];
        let mut batch = match input.byte() % 8 {
            0 => self.exported.clone(),
            count => transfer::encode(&Vec::from_iter((0..count / 3 + 1).map(|_| input.step()))),
        };
        if input.is_rare() && !batch.is_empty() {
            let offset = usize::from(input.byte()) % batch.len();
            super::edit(&mut batch, offset, input.byte(), input.byte());
        }
        claim.import(&batch, || true)
    }

    fn export(&mut self) -> Result<()> {
        let input = &mut self.input;
        let snapshot = &self.snapshots[choose(input, &self.snapshots)?];
        let base = Some(&self.snapshots[choose(input, &self.snapshots)?]).filter(|_| input.flag());
        let parts = Parts(if input.is_rare() { input.number() } else { input.byte().into() });
        let end = if input.flag() { input.vnode() } else { NO_END };
        let mut kept = [0; Cursor::SIZE];
        if input.flag() {
            let mut sink = &mut kept[..];
            sink.string(&input.key());
            sink.u64(input.number());
            sink.u64(input.number());
        }
        if input.is_rare() {
            super::edit(&mut kept, input.byte().into(), input.byte(), input.byte());
        }
        let mut cursor = Cursor::decode(&kept, input.vnode())?;
        let mut batch = vec![0; BATCH_MIN - usize::from(input.is_rare())];
        for _ in 0..CALLS_MAX {
            let export = Export { snapshot, base, parts, end };
            let (length, finished) = export.next_batch(&mut cursor, &mut batch)?;
            self.exported = batch[..length].to_vec();
            assert!(Steps::new(&self.exported).all(|step| step.is_ok()), "a step is malformed");
            if finished {
                return Ok(());
            }
        }
        panic!("an export does not end");
    }

    fn scrub(&mut self) -> Result<()> {
        let mut kept = [0; Scrub::SIZE];
        let mut sink = &mut kept[..];
        sink.u8(self.input.byte() % 7);
        sink.u64(self.id().0);
        sink.u64(self.input.number());
        sink.string(&self.input.key());
        let mut scrub = Scrub::decode(&kept)?;
        for _ in 0..CALLS_MAX {
            if let Some(finding) = scrub.step(self.aggregate)? {
                assert_eq!(finding, Finding::Finished);
                return Ok(());
            }
        }
        panic!("a scrub does not end");
    }

    fn path(&mut self) -> Result<()> {
        OpenFileset::open_id(self.aggregate, self.id())?.path_of(self.input.vnode()).map(drop)
    }

    fn open(&mut self) -> Result<()> {
        if self.input.flag() {
            let fileset = OpenFileset::open_id(self.aggregate, self.id())?;
            return Snapshot::take(&fileset).map(|snapshot| self.snapshots.push(snapshot));
        }
        let claim = Claim::new(self.aggregate, self.input.fileset_name())?;
        if self.input.flag() {
            claim.turnstile().close();
            claim.turnstile().mark_still();
        }
        self.claims.push(claim);
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        let input = &mut self.input;
        match input.byte() % 3 {
            0 => drop(self.snapshots.swap_remove(choose(input, &self.snapshots)?)),
            1 => drop(self.mounts.swap_remove(choose(input, &self.mounts)?)),
            _ => self.claims.swap_remove(choose(input, &self.claims)?).turnstile().open(),
        }
        self.aggregate.registry.reap_some().map(drop)
    }

    /// Mostly a file, and a few blocks.
    fn range(&mut self) -> Result<(OpenFileset, VnodeId, Range<u64>)> {
        let input = &mut self.input;
        let name = if input.flag() { ROOT_FILESET } else { input.fileset_name() };
        let fileset = OpenFileset::open(self.aggregate, name)?;
        let file = fileset.lookup(VnodeId::ROOT, input.one_of(&[b"Al", b"Bl", b"Cl"]))?;
        let vnode = file.filter(|_| !input.is_rare()).map_or_else(|| input.vnode(), |it| it.vnode);
        let first = input.number() / input.one_of(&[1, 4]);
        Ok((fileset, vnode, first..first.wrapping_add(input.number())))
    }

    fn ranges(&mut self) -> Result<()> {
        let (fileset, vnode, blocks) = self.range()?;
        match self.input.byte() % 6 {
            0 => fileset.punch(vnode, blocks),
            1 => fileset.preallocate(vnode, blocks),
            2 => fileset.region_from(vnode, blocks.start).map(drop),
            _ => {
                let (source, from, wanted) = self.range()?;
                let size = self.input.number().wrapping_mul(4000);
                fileset.reflink_some((vnode, blocks.start), size, (&source, from), wanted).map(drop)
            }
        }
    }

    fn mount(&mut self) -> Result<()> {
        let fileset = OpenFileset::open(self.aggregate, self.input.fileset_name())?;
        self.mounts.push(fileset.clone());
        fileset.reclaim_orphans()?;
        add_group(&fileset, self.input.byte() % 26)
    }
}
