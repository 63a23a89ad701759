//! A fileset: one tree of vnodes, its counters, its dead list, and the lock over them.
//!
//! Filesets share nothing that changes but the space and the journal, so work in one does not wait for work in
//! another, and damage to one tree stops only the filesets that have it.
//!
//! A clone is a copy of the root pointer. From then on the fileset has an *origin*, and what was
//! born up to the origin's generation is shared: when it dies it goes on the [`DeadList`], and is
//! not freed.

mod dead;
mod dropped;
mod overdraft;
mod quota;
mod reservation;
pub(crate) mod table;
mod turnstile;

pub use dead::DeadList;
pub use dropped::{own_data, Dropped, DroppedBy, DroppedCursor};
pub use overdraft::{Purpose, REMOVAL_BLOCKS};
pub use quota::tree_blocks_max;
pub use reservation::{Cost, Reservation};
pub use turnstile::{Position, Turnstile};

use crate::core::acl::Cell;
use crate::core::format::{Change, Dead, FilesetId, FilesetRecord, NodePointer, Role};
use crate::core::journal::Journal;
use crate::core::space::{Event, Loader, Space};
use crate::core::sys::{Rank, RwLock, Severity, Vec};
use crate::core::tree::Tree;
use crate::core::vnode::{Outcome, Transaction, View};
use crate::core::{Error, Result};
use core::cell::RefCell;
use core::fmt::Arguments;
use core::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use overdraft::{Drawn, Meter, Refunding};
use table::{boxed, Record};

/// A fileset in memory.
pub struct Fileset {
    id: FilesetId,
    state: RwLock<State>,
    /// Readers set this too, so it is outside the lock.
    damaged: AtomicBool,
    /// The last change has left merges, or items for the dead list, for want of a node.
    untidy: AtomicBool,
    /// Blocks of data that were promised and are not attached yet.
    reserved: quota::Reserved,
    /// How many handles there are. While there is one, the fileset is not freed.
    pub holds: AtomicU64,
    /// How many of them are for using it, as opposed to administering it.
    pub mounts: AtomicU64,
    /// How many handles there are besides, which do not keep it from being freed.
    pub readers: AtomicU64,
    /// An operation has it to itself.
    pub claimed: AtomicBool,
    /// What its users' changes pass.
    pub turnstile: Turnstile,
}

struct State {
    /// Its roots and its mark of damage are as of the last freeze that was resolved.
    record: FilesetRecord,
    tree: Tree,
    dead: DeadList,
    stage: Stage,
    /// See [`Reservation::clones`].
    clones: u64,
    drawn: Drawn,
    /// Kept from one transaction to the next, for their memory.
    events: Vec<Event>,
    dropped_data: Vec<Dead>,
}

/// How far a fileset's last change has come on its way to the registry.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Changed,
    Frozen,
    Stored,
}

impl Fileset {
    /// The fileset that `record` describes.
    #[inline(never)]
    pub fn new(record: &FilesetRecord) -> Result<Self> {
        let state = State {
            record: *record,
            tree: Tree::new(record.root),
            dead: DeadList::new(record.dead, record.dead_items),
            stage: Stage::Stored,
            clones: 0,
            drawn: Drawn::default(),
            events: Vec::new(),
            dropped_data: Vec::new(),
        };
        let (id, state) = (record.id, RwLock::new(Rank::Fileset, state)?);
        let (damaged, (untidy, reserved, claimed, turnstile)) =
            (record.damaged.into(), Default::default());
        let (holds, mounts, readers) = Default::default();
        Ok(Self {
            id,
            state,
            damaged,
            untidy,
            reserved,
            holds,
            mounts,
            readers,
            claimed,
            turnstile,
        })
    }

    /// The id of the fileset's content.
    pub fn id(&self) -> FilesetId {
        self.id
    }

    /// Its record, with the counters as they are now.
    pub fn record(&self) -> FilesetRecord {
        FilesetRecord { damaged: self.is_damaged(), ..self.state.read().record }
    }

    /// Passes the record to `look`, without a copy. Its mark of damage may lag.
    pub fn with_record<T>(&self, look: impl FnOnce(&FilesetRecord) -> T) -> T {
        look(&self.state.read().record)
    }

    /// The root of its tree, unless it has changes that are only in memory.
    pub fn stored_root(&self) -> Option<Option<NodePointer>> {
        let state = self.state.read();
        (state.stage == Stage::Stored || state.record.role != Role::ReadWrite)
            .then_some(state.record.root)
    }

    /// Whether damage has made it read-only.
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(SeqCst)
    }

    /// Whether nobody uses it, and the registry has all that there is to know of it.
    fn is_idle(&self) -> bool {
        // A handle may change it until it is dropped, so those are looked at first.
        self.holds.load(SeqCst) == 0 && self.readers.load(SeqCst) == 0 && {
            let state = self.state.read();
            // One that has drawn on the reserve would get a new share by being forgotten.
            self.is_stored(&state) && state.drawn.is_zero()
        }
    }

    fn is_stored(&self, state: &State) -> bool {
        state.stage == Stage::Stored && state.record.damaged == self.is_damaged()
    }

    /// Whether [`Self::tidy`] has anything to do.
    pub fn is_untidy(&self) -> bool {
        self.untidy.load(Relaxed)
    }

    /// Goes on with what the last change has left for want of a node.
    pub fn tidy(&self, space: &Loader<'_>) -> Result<()> {
        self.transact_for(space, Purpose::Removal(0), |_| Ok(()))
    }

    fn check_writable(&self, state: &State) -> Result<()> {
        let refused = self.is_damaged() || state.record.role != Role::ReadWrite;
        (!refused).then_some(()).ok_or(Error::ReadOnly)
    }

    /// Runs `work` beside other readers.
    pub fn read<T>(
        &self,
        space: &Loader<'_>,
        work: impl FnOnce(View<'_>) -> Result<T>,
    ) -> Result<T> {
        let state = self.state.read();
        work(View { tree: &state.tree, source: space })
            .inspect_err(|&error| self.notice(space, &state, error))
    }

    /// Makes a change, if it needs no more space than its `purpose` may take. It goes into
    /// `journal`, and the quota applies. Without one, it is replayed, and was admitted before.
    pub fn apply(
        &self,
        space: &Loader<'_>,
        purpose: Purpose,
        change: &Change<'_>,
        journal: Option<&Journal>,
    ) -> Result<Outcome> {
        let mut state = self.state.write();
        let version = state.record.totals.version;
        // Data was admitted when its space was reserved.
        let admitted = journal.is_none()
            || matches!(
                change,
                Change::Attach(_) | Change::Inline { .. } | Change::Preallocate { .. }
            );
        let outcome = self
            .run(space, &mut state, admitted, purpose, |transaction| transaction.apply(change))?;
        match outcome {
            Outcome::MustTrim(_) => state.record.totals.version = version,
            // What is being built is of no use until a checkpoint has it finished.
            _ if state.record.inconsistent => {}
            _ => journal.into_iter().for_each(|journal| journal.record(self.id, change)),
        }
        Ok(outcome)
    }

    /// Runs `work` as a transaction that the journal does not hold.
    pub fn transact<T>(
        &self,
        space: &Loader<'_>,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.transact_for(space, Purpose::Reserved, work)
    }

    /// Like [`Self::transact`], if it needs no more space than its `purpose` may take.
    pub fn transact_for<T>(
        &self,
        space: &Loader<'_>,
        purpose: Purpose,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run(space, &mut self.state.write(), false, purpose, work)
    }

    fn run<T>(
        &self,
        space: &Loader<'_>,
        state: &mut State,
        admitted: bool,
        purpose: Purpose,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.check_writable(state)?;
        // Even a transaction that is undone leaves nodes dirty.
        state.stage = Stage::Changed;
        let (meter, unsettled) = (Meter::new(purpose, state.drawn), state.dead.pending.len());
        let result = state.run(space, admitted, &meter, |record, transaction| {
            let result = work(transaction)?;
            transaction.totals.verify()?;
            if !admitted {
                self.admit_change(record, &transaction.totals)?;
            }
            Ok(result)
        });
        meter.count_dead(state.dead.pending.len() - unsettled);
        // If this fails it is tried again, at the latest by the freeze.
        let settled = state.dead.settle(space);
        self.untidy.store(state.tree.is_untidy() || settled == Err(Error::Uncached), Relaxed);
        state.drawn.add(space, meter.bytes());
        for &error in [result.as_ref().err(), settled.as_ref().err()].iter().flatten() {
            self.notice(space, state, *error);
        }
        result
    }

    fn notice(&self, space: &Space, state: &State, error: Error) {
        if error.is_damage() {
            space.volume.count(error);
            self.mark_damaged(space, &state.record, format_args!("{error}"));
        }
    }

    /// Makes the fileset read-only until it is repaired.
    pub fn mark_damaged(&self, space: &Space, record: &FilesetRecord, why: Arguments<'_>) {
        if !self.damaged.swap(true, SeqCst) {
            let name = record.name.escape_ascii();
            space.volume.say(
                Severity::Error,
                format_args!("fileset {name}: {why}; it is read-only until fsck.sagafs -y has run"),
            );
            space.ask_for_checkpoint();
        }
    }

    /// Runs `work` on the dead list and the record.
    pub fn with_dead_list<T>(
        &self,
        work: impl FnOnce(&mut DeadList, &mut FilesetRecord) -> T,
    ) -> T {
        let state = &mut *self.state.write();
        state.stage = Stage::Changed;
        work(&mut state.dead, &mut state.record)
    }

    /// Takes on a record that was changed while the fileset was sealed.
    pub fn adopt(&self, record: &FilesetRecord) {
        let state = &mut *self.state.write();
        if record.root != state.record.root {
            state.tree = Tree::new(record.root);
        }
        if record.dead != state.record.dead {
            state.dead = DeadList::new(record.dead, record.dead_items);
        }
        if record.is_deleted() {
            self.turnstile.mark_gone();
        }
        state.record = *record;
    }

    /// Gives up a new fileset that nothing was stored for.
    pub fn abandon(&self, space: &Loader<'_>) {
        core::mem::replace(&mut self.state.write().tree, Tree::new(None)).abandon(space);
    }

    /// Freezes the dirty nodes. Returns the record as it is now, with provisional roots, unless the
    /// registry has it.
    pub(crate) fn freeze(&self, space: &Loader<'_>) -> Result<Option<Record>> {
        let state = &mut *self.state.write();
        state.drawn.add(space, 0);
        if self.is_stored(state) {
            return Ok(None);
        }
        state.stage = Stage::Changed;
        match state.dead.settle(space) {
            Err(error @ (Error::NoMemory | Error::Uncached)) => return Err(error),
            // The items are dropped, which only leaks space, so that the other filesets can go on.
            Err(error) => self.mark_damaged(space, &state.record, format_args!("{error}")),
            Ok(()) => {}
        }
        let (dead, dead_items) = (state.dead.freeze(space)?, state.dead.items);
        let mut nodes = Refunding { destination: space.freezer(self.id), bytes: 0 };
        let root = state.tree.seal(space, &mut nodes);
        drop(nodes.destination);
        state.drawn.add(space, -nodes.bytes);
        let mut record = boxed(|| Ok(state.record))?;
        (record.root, record.dead, record.dead_items) = (root?, dead, dead_items);
        record.damaged = self.is_damaged();
        (state.events, state.dropped_data, state.stage) = (Vec::new(), Vec::new(), Stage::Frozen);
        Ok(Some(record))
    }

    /// Replaces the provisional pointers in its trees and in `frozen`, the record from the last
    /// freeze, whose nodes are encoded.
    pub(crate) fn resolve(&self, space: &Space, frozen: &mut FilesetRecord) {
        (frozen.root, frozen.dead) =
            (space.resolve_root(frozen.root), space.resolve_root(frozen.dead));
        let State { tree, dead, record, .. } = &mut *self.state.write();
        tree.resolve(&|pointer| space.resolve(pointer));
        dead.tree.resolve(&|pointer| space.resolve(pointer));
        (record.root, record.dead) = (frozen.root, frozen.dead);
        (record.dead_items, record.damaged) = (frozen.dead_items, frozen.damaged);
    }

    /// Says that the registry has the record from the last freeze.
    fn mark_stored(&self) {
        let mut state = self.state.write();
        if state.stage == Stage::Frozen {
            state.stage = Stage::Stored;
        }
    }

    /// Stages the dirty nodes, so that the record says all about it. The caller holds the upkeep.
    pub(crate) fn seal(&self, space: &Loader<'_>) -> Result<()> {
        if let Some(mut record) = self.freeze(space)? {
            space.encode_frozen()?;
            self.resolve(space, &mut record);
        }
        Ok(())
    }
}

impl State {
    fn run<T>(
        &mut self,
        space: &Loader<'_>,
        admitted: bool,
        meter: &Meter,
        work: impl FnOnce(&FilesetRecord, &mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.events.clear();
        self.dropped_data.clear();
        let floor = self.record.floor();
        let dropped = RefCell::new(&mut self.dead.pending);
        let source = dead::Inherited { space, floor, dropped, meter };
        let mut transaction = Transaction {
            batch: self.tree.batch(&source)?,
            source: &source,
            totals: self.record.totals,
            events: &mut self.events,
            dropped: &mut self.dropped_data,
            generation: space.generation(),
            floor,
            building: self.record.inconsistent,
            cell: Cell(space.volume.cell),
            limits: (!admitted).then_some(&**space),
        };
        let result = work(&self.record, &mut transaction)?;
        let mut pending = source.dropped.borrow_mut();
        pending.reserve(transaction.dropped.len())?;
        space.note(transaction.events)?;
        pending.extend_from_slice(transaction.dropped)?;
        drop(pending);
        transaction.batch.commit();
        self.record.totals = transaction.totals;
        Ok(result)
    }
}
