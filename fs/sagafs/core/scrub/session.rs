// SPDX-License-Identifier: GPL-2.0

//! What a scrub remembers between its steps, so that it reads shared blocks once.
//!
//! Filesets are visited oldest first, so an origin comes before its heirs. A fileset passes over
//! what it shares with an ancestor only if this session has verified all of that ancestor. So no
//! clone that is made or deleted meanwhile, and no loss of the session, leaves anything unread.

use super::suspects::Suspects;
use crate::core::aggregate::Aggregate;
use crate::core::format::{Address, Bitmap, FilesetId, FilesetRecord, Generation, Origin};
use crate::core::format::{RegistryKey, Role};
use crate::core::sys::{self, sort_by_key, Boxed, Vec};
use crate::core::table::Table;
use crate::core::{Error, Result};
use core::cmp::Reverse;

/// How many scrubs can run at once before one loses its session. A killed scrub's session stays
/// until a newer one displaces it.
const SESSIONS_MAX: usize = 4;
/// How far a fileset looks for a verified ancestor. A damaged registry can have a loop.
const ANCESTORS_MAX: usize = 1024;
/// The record of reflinked blocks takes no new span once it has this fraction of memory.
const MEMORY_DIVISOR: u64 = 512;

/// The sessions of an aggregate that are between two steps, the latest first.
#[derive(Default)]
pub(crate) struct Sessions([Option<Boxed<Session>>; SESSIONS_MAX]);

impl Sessions {
    pub(super) fn take(&mut self, token: u64) -> Option<Boxed<Session>> {
        self.0.iter_mut().find_map(|slot| slot.take_if(|session| session.token == token))
    }

    pub(super) fn keep(&mut self, session: Boxed<Session>) {
        let mut moving = Some(session);
        for slot in &mut self.0 {
            if moving.is_some() {
                core::mem::swap(slot, &mut moving);
            }
        }
    }
}

/// A fileset's turn.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub id: FilesetId,
    /// What was born up to this generation has been verified in an ancestor.
    pub floor: Generation,
    /// Users can see the fileset. The damage of a hidden origin is for its heirs to report.
    pub is_visible: bool,
    /// Heirs can rely on this visit: the fileset is read-only, and the session saw its turn start.
    vouches: bool,
}

/// A fileset's position in the order: when it was frozen, its floor, and its id.
type Turn = (u64, u64, u64);

pub(super) struct Session {
    /// Identifies the session in a scrub's cursor.
    pub token: u64,
    pub suspects: Suspects,
    /// The filesets still to visit, the next one last.
    waiting: Vec<Turn>,
    visit: Option<Visit>,
    /// The read-only filesets that were verified whole, by id.
    verified: Table<()>,
    /// The blocks with several references that were found right, by span.
    reflinked: Table<Bitmap>,
    /// The clones made since the start are yet to be listed. They may hold what their source
    /// dropped before its turn.
    has_latecomers: bool,
}

impl Session {
    /// A session that starts with the oldest fileset.
    #[inline(never)]
    pub fn new(aggregate: &Aggregate) -> Result<Boxed<Self>> {
        Boxed::new(Self {
            token: sys::random(),
            suspects: Suspects::default(),
            waiting: list(aggregate, |_| true)?,
            visit: None,
            verified: Table::default(),
            reflinked: Table::default(),
            has_latecomers: true,
        })
    }

    /// Goes on within the fileset `id`, where a session that was lost had come to.
    pub fn skip_to(&mut self, aggregate: &Aggregate, id: FilesetId) -> Result<()> {
        if let Some(index) = self.waiting.iter().position(|turn| turn.2 == id.0) {
            self.waiting.truncate(index);
            self.visit = self.plan(aggregate, id)?.map(|visit| Visit { vouches: false, ..visit });
            // Listing new clones would list all those that the lost session has verified.
            self.has_latecomers = false;
        }
        Ok(())
    }

    /// The fileset whose turn it is, or none at the end.
    pub fn visit(&mut self, aggregate: &Aggregate) -> Result<Option<Visit>> {
        while self.visit.is_none() {
            match self.waiting.last() {
                Some(&(_, _, id)) => {
                    self.visit = self.plan(aggregate, FilesetId(id))?;
                    self.waiting.pop();
                }
                None if self.has_latecomers => {
                    self.waiting = list(aggregate, |record| {
                        record.role != Role::ReadWrite && self.verified.get(record.id.0).is_none()
                    })?;
                    self.has_latecomers = false;
                }
                None => break,
            }
            sys::relax();
        }
        Ok(self.visit)
    }

    /// Ends the present turn, which has or has not reached the end of the tree.
    pub fn end_visit(&mut self, is_complete: bool) -> Result<()> {
        if let Some(visit) = self.visit.filter(|visit| visit.vouches && is_complete) {
            self.verified.insert(visit.id.0, ())?;
        }
        self.visit = None;
        Ok(())
    }

    /// The turn of a fileset, unless it is gone or only waits to be freed. The one heir of a
    /// deleted fileset verifies what it has of it.
    #[inline(never)]
    fn plan(&self, aggregate: &Aggregate, id: FilesetId) -> Result<Option<Visit>> {
        let table = aggregate.registry.table.lock();
        let loader = aggregate.space.blocking();
        let items = table.items(&loader);
        let record = match items.record(id) {
            Err(Error::NoFileset) => return Ok(None),
            record => record?,
        };
        if record.is_deleted() && !table.open.is_held(id) && items.heirs(id)?[1].is_none() {
            return Ok(None);
        }
        let mut origin = record.origin;
        let is_verified = |origin: &Origin| self.verified.get(origin.id.0).is_some();
        for _ in 0..ANCESTORS_MAX {
            let Some(unverified) = origin.filter(|origin| !is_verified(origin)) else { break };
            origin = match items.record(unverified.id) {
                Err(Error::NoFileset) => None,
                ancestor => ancestor?.origin,
            };
        }
        Ok(Some(Visit {
            id,
            floor: origin.filter(is_verified).map_or(Generation(0), |origin| origin.floor),
            is_visible: !record.is_deleted(),
            vouches: record.role != Role::ReadWrite,
        }))
    }

    /// Whether the block at `address` was found right through another reference, and for how many
    /// of the `blocks` from there the answer is the same.
    pub fn is_known(&self, address: Address, blocks: u64) -> (bool, u64) {
        let known = self.reflinked.get(address.span().0).unwrap_or(Bitmap::EMPTY);
        match known.streak(address.index()) {
            0 => (false, (!known).streak(address.index()).min(blocks)),
            streak => (true, streak.min(blocks)),
        }
    }

    /// Notes that blocks of one span are right, as far as reflinks share them. Whatever fails here
    /// only makes the next reference read them again.
    pub fn learn(&mut self, aggregate: &Aggregate, address: Address, blocks: u64) {
        let (span, mut done) = (address.span().0, 0);
        while done < blocks {
            let next = address.plus(done);
            let Ok((is_shared, count)) = aggregate.space.blocking().is_shared(next, blocks - done)
            else {
                break;
            };
            let has_room = self.reflinked.bytes() < sys::memory_bytes() / MEMORY_DIVISOR;
            let known = self.reflinked.get(span).or(has_room.then_some(Bitmap::EMPTY));
            if let Some(known) = known.filter(|_| is_shared) {
                let shared = Bitmap::of(next.index()..next.index() + count);
                let _ = self.reflinked.insert(span, known | shared);
            }
            done += count;
        }
    }
}

/// The turns of the filesets that are `wanted`, with or without a name, the first one last.
fn list(aggregate: &Aggregate, wanted: impl Fn(&FilesetRecord) -> bool) -> Result<Vec<Turn>> {
    let (mut turns, first) = (Vec::new(), RegistryKey::Record(FilesetId(0)));
    let add = |key: RegistryKey<'_>, value: &[u8]| {
        let RegistryKey::Record(id) = key else { return Ok(false) };
        let record = FilesetRecord::decode(id, value)?;
        if wanted(&record) {
            let frozen = if record.role == Role::ReadWrite { u64::MAX } else { record.frozen.0 };
            turns.push((frozen, record.floor().0, id.0))?;
        }
        Ok(true)
    };
    let (table, space) = (&aggregate.registry.table, &aggregate.space);
    table.lock().items(&space.blocking()).scan(first, RegistryKey::KIND_PREFIX, add)?;
    sort_by_key(&mut turns, |&turn| Reverse(turn));
    Ok(turns)
}
