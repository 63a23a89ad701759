//! A fileset: one tree of vnodes, its counters, and the lock over both.
//!
//! Filesets share nothing but the log, so work in one does not wait for work in another, and
//! damage to one tree stops only that fileset.

use crate::core::format::{Change, FilesetId, FilesetRecord};
use crate::core::log::{Event, Log, NodeWriter};
use crate::core::sys::{Rank, RwLock, Severity, Vec};
use crate::core::tree::Tree;
use crate::core::vnode::{Outcome, Transaction, View};
use crate::core::{Error, Result};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A fileset in memory.
pub struct Fileset {
    id: FilesetId,
    state: RwLock<State>,
    /// Readers set this too, so it is outside the lock.
    damaged: AtomicBool,
}

struct State {
    /// Its root and its mark of damage are as of the last seal.
    record: FilesetRecord,
    tree: Tree,
    /// The registry does not have the record as it is.
    changed: bool,
    /// Kept from one transaction to the next, for its memory.
    events: Vec<Event>,
}

impl Fileset {
    /// The fileset that `record` describes.
    pub fn new(record: &FilesetRecord) -> Result<Self> {
        let state = State {
            record: *record,
            tree: Tree::new(record.root),
            changed: false,
            events: Vec::new(),
        };
        Ok(Self {
            id: record.id,
            state: RwLock::new(Rank::Fileset, state)?,
            damaged: AtomicBool::new(record.damaged),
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

    /// Whether damage has made it read-only.
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(SeqCst)
    }

    /// Runs `work` beside other readers.
    pub fn read<T>(&self, log: &Log, work: impl FnOnce(View<'_>) -> Result<T>) -> Result<T> {
        let state = self.state.read();
        work(View { tree: &state.tree, source: log })
            .inspect_err(|&error| self.notice(log, &state, error))
    }

    /// Makes a change, and adds it to the journal unless it is being replayed.
    pub fn apply(&self, log: &Log, change: &Change<'_>, replaying: bool) -> Result<Outcome> {
        let mut state = self.state.write();
        let version = state.record.totals.version;
        let outcome = self.run(log, &mut state, |transaction| transaction.apply(change))?;
        match outcome {
            Outcome::MustTrim(_) => state.record.totals.version = version,
            _ if replaying => {}
            _ => log.record(self.id, change),
        }
        Ok(outcome)
    }

    /// Runs `work` as a transaction that the journal does not hold.
    pub fn transact<T>(
        &self,
        log: &Log,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.run(log, &mut self.state.write(), work)
    }

    fn run<T>(
        &self,
        log: &Log,
        state: &mut State,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        if self.is_damaged() {
            return Err(Error::ReadOnly);
        }
        // Even a transaction that is undone leaves nodes dirty.
        state.changed = true;
        state.run(log, work).inspect_err(|&error| self.notice(log, state, error))
    }

    fn notice(&self, log: &Log, state: &State, error: Error) {
        if error.is_damage() {
            log.disk.count(error);
            self.mark_damaged(log, &state.record, format_args!("{error}"));
        }
    }

    /// Makes the fileset read-only until it is repaired.
    pub fn mark_damaged(&self, log: &Log, record: &FilesetRecord, why: Arguments<'_>) {
        if !self.damaged.swap(true, SeqCst) {
            let name = record.name.escape_ascii();
            log.disk.say(
                Severity::Error,
                format_args!("fileset {name}: {why}; it is read-only until fsck.sagafs -y has run"),
            );
            log.ask_for_checkpoint();
        }
    }

    /// Gives up a new fileset that nothing was stored for.
    pub fn abandon(&self, log: &Log) {
        core::mem::replace(&mut self.state.write().tree, Tree::new(None)).abandon(log);
    }

    /// Stages the dirty nodes, and passes the record to `store` if the registry's is out of date.
    pub fn seal(&self, log: &Log, store: impl FnOnce(&FilesetRecord) -> Result<()>) -> Result<()> {
        let state = &mut *self.state.write();
        let damaged = self.is_damaged();
        state.changed |= state.record.damaged != damaged;
        if state.changed {
            state.record.root = state.tree.seal(log, &mut NodeWriter { log, owner: self.id })?;
            state.record.damaged = damaged;
            store(&state.record)?;
            state.changed = false;
            state.events = Vec::new();
        }
        Ok(())
    }
}

impl State {
    fn run<T>(
        &mut self,
        log: &Log,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.events.clear();
        let mut transaction = Transaction {
            batch: self.tree.batch(log)?,
            source: log,
            totals: self.record.totals,
            events: &mut self.events,
            generation: log.generation(),
        };
        let result = work(&mut transaction)?;
        transaction.totals.verify()?;
        log.note(transaction.events)?;
        transaction.batch.commit();
        self.record.totals = transaction.totals;
        Ok(result)
    }
}
