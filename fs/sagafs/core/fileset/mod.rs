//! A fileset: one tree of vnodes, its counters, its dead list, and the lock over them.
//!
//! Filesets share nothing that changes but the log, so work in one does not wait for work in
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
use crate::core::space::{Event, NodeWriter, Space};
use crate::core::sys::{Rank, RwLock, Severity, Vec};
use crate::core::tree::Tree;
use crate::core::vnode::{Outcome, Transaction, View};
use crate::core::{Error, Result};
use core::cell::RefCell;
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use overdraft::{Drawn, Meter, Refunding};

/// A fileset in memory.
pub struct Fileset {
    id: FilesetId,
    state: RwLock<State>,
    /// Readers set this too, so it is outside the lock.
    damaged: AtomicBool,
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
    /// Its roots and its mark of damage are as of the last seal.
    record: FilesetRecord,
    tree: Tree,
    dead: DeadList,
    /// The registry does not have the record as it is.
    changed: bool,
    /// See [`Reservation::clones`].
    clones: u64,
    drawn: Drawn,
    /// Kept from one transaction to the next, for their memory.
    events: Vec<Event>,
    dropped_data: Vec<Dead>,
}

/// Who asks for a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    /// A user: the quota applies, and the journal gets the change.
    User,
    /// Recovery: it was admitted and recorded before.
    Replay,
}

impl Fileset {
    /// The fileset that `record` describes.
    #[inline(never)]
    pub fn new(record: &FilesetRecord) -> Result<Self> {
        let state = State {
            record: *record,
            tree: Tree::new(record.root),
            dead: DeadList::new(record.dead, record.dead_items),
            changed: false,
            clones: 0,
            drawn: Drawn::default(),
            events: Vec::new(),
            dropped_data: Vec::new(),
        };
        let [holds, mounts, readers] = [0; 3].map(AtomicU64::new);
        let (state, damaged) =
            (RwLock::new(Rank::Fileset, state)?, AtomicBool::new(record.damaged));
        let (reserved, claimed, turnstile) = Default::default();
        Ok(Self {
            id: record.id,
            state,
            damaged,
            reserved,
            holds,
            mounts,
            readers,
            claimed,
            turnstile,
        })
    }

    /// Its id.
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
        (!state.changed || state.record.role != Role::ReadWrite).then_some(state.record.root)
    }

    /// Whether damage has made it read-only.
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(SeqCst)
    }

    /// Whether a part of the aggregate's overdraft is its doing.
    pub fn has_drawn(&self) -> bool {
        !self.state.read().drawn.is_zero()
    }

    fn check_writable(&self, state: &State) -> Result<()> {
        let refused = self.is_damaged() || state.record.role != Role::ReadWrite;
        (!refused).then_some(()).ok_or(Error::ReadOnly)
    }

    /// Runs `work` beside other readers.
    pub fn read<T>(&self, space: &Space, work: impl FnOnce(View<'_>) -> Result<T>) -> Result<T> {
        let state = self.state.read();
        work(View { tree: &state.tree, source: space })
            .inspect_err(|&error| self.notice(space, &state, error))
    }

    /// Makes a change whose space is reserved.
    pub fn apply(&self, journal: &Journal, change: &Change<'_>, author: Author) -> Result<Outcome> {
        self.apply_for(journal, Purpose::Reserved, change, author)
    }

    /// Makes a change, if it needs no more space than its `purpose` may take.
    pub fn apply_for(
        &self,
        journal: &Journal,
        purpose: Purpose,
        change: &Change<'_>,
        author: Author,
    ) -> Result<Outcome> {
        let (space, mut state) = (&*journal.space, self.state.write());
        let version = state.record.totals.version;
        // Data was admitted when its space was reserved.
        let admitted = author == Author::Replay
            || matches!(
                change,
                Change::Attach(_) | Change::Inline { .. } | Change::Preallocate { .. }
            );
        let outcome = self
            .run(space, &mut state, admitted, purpose, |transaction| transaction.apply(change))?;
        match outcome {
            Outcome::MustTrim(_) => state.record.totals.version = version,
            // What is being built is of no use until a checkpoint has it finished.
            _ if author == Author::Replay || state.record.inconsistent => {}
            _ => journal.record(self.id, change),
        }
        Ok(outcome)
    }

    /// Runs `work` as a transaction that the journal does not hold.
    pub fn transact<T>(
        &self,
        space: &Space,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.transact_for(space, Purpose::Reserved, work)
    }

    /// Like [`Self::transact`], if it needs no more space than its `purpose` may take.
    pub fn transact_for<T>(
        &self,
        space: &Space,
        purpose: Purpose,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run(space, &mut self.state.write(), false, purpose, work)
    }

    fn run<T>(
        &self,
        space: &Space,
        state: &mut State,
        admitted: bool,
        purpose: Purpose,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.check_writable(state)?;
        // Even a transaction that is undone leaves nodes dirty.
        state.changed = true;
        let meter = Meter::new(purpose, state.drawn);
        let result = state.run(space, admitted, &meter, |record, transaction| {
            let result = work(transaction)?;
            transaction.totals.verify()?;
            if !admitted {
                self.admit_change(record, &transaction.totals)?;
            }
            Ok(result)
        });
        meter.count_dead(state.dead.pending.len());
        // If this fails it is tried again, at the latest by the seal.
        let settled = state.dead.settle(space);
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
        state.changed = true;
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
    pub fn abandon(&self, space: &Space) {
        core::mem::replace(&mut self.state.write().tree, Tree::new(None)).abandon(space);
    }

    /// Stages the dirty nodes, and passes the record to `store` if the registry's is out of date.
    /// `store` says whether it has stored it.
    pub fn seal(
        &self,
        space: &Space,
        store: impl FnOnce(&FilesetRecord) -> Result<bool>,
    ) -> Result<()> {
        let state = &mut *self.state.write();
        state.drawn.add(space, 0);
        if !state.changed && state.record.damaged == self.is_damaged() {
            return Ok(());
        }
        state.changed = true;
        match state.dead.settle(space) {
            Err(Error::NoMemory) => return Err(Error::NoMemory),
            // The items are dropped, which only leaks space, so that the other filesets can go on.
            Err(error) => self.mark_damaged(space, &state.record, format_args!("{error}")),
            Ok(()) => {}
        }
        state.dead.seal(space, &mut state.record)?;
        let mut nodes = Refunding { destination: NodeWriter { space, owner: self.id }, bytes: 0 };
        let sealed = state.tree.seal(space, &mut nodes);
        state.drawn.add(space, -nodes.bytes);
        state.record.root = sealed?;
        state.record.damaged = self.is_damaged();
        (state.events, state.dropped_data) = (Vec::new(), Vec::new());
        state.changed = !store(&state.record)?;
        Ok(())
    }
}

impl State {
    fn run<T>(
        &mut self,
        space: &Space,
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
            limits: (!admitted).then_some(space),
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
