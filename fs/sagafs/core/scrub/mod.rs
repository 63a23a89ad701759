//! Verifying all that is stored, in small steps, while the aggregate is in use.
//!
//! A scrub reads from the device, past every cache. It goes through the superblock, the map, the
//! registry, the retired segments and each fileset, a leaf or an extent at a time, and holds no lock
//! between steps. What clones and reflinks share is read once, by means of a [`session`].

mod fileset;
mod session;
mod suspects;

pub(crate) use session::Sessions;

use crate::core::format::{FilesetId, Key, Place, Reader, Sink, VnodeId};
use crate::core::space::Copies;
use crate::core::sys::{self, Boxed, Shared};
use crate::core::{Aggregate, Alarm, Error, Result};
use core::ops::Range;
use session::Session;

/// A call returns after about this many blocks, or leaves and extents, to report progress.
const STEP_BLOCKS: u64 = 8192;
const STEP_PIECES: usize = 1024;

/// What a step of a scrub reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// The scrub is over.
    Finished,
    /// A copy of the superblock or of a catalog node was bad, and has been written again.
    Healed(Place),
    /// Such a copy is bad, and stays so because the aggregate is read-only.
    BadCopy(Place),
    /// Both copies of a catalog node are bad.
    BadCatalog(Place),
    /// A fileset's node is bad: one with items of these vnodes, or, with none, of the dead list.
    BadNode(FilesetId, Range<VnodeId>),
    /// These blocks of a file are bad.
    BadData(FilesetId, VnodeId, Range<u64>),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Superblock,
    Map,
    Registry,
    /// Trying retired segments again. The key holds the position among them.
    Retired,
    /// At the start of a leaf of a fileset.
    Nodes,
    /// Within a leaf, at an extent.
    Data,
    /// At the start of a leaf of a fileset's dead list.
    DeadList,
    Finished,
}

/// How far a scrub has come. The default is its start.
#[derive(Clone, Default)]
pub struct Scrub {
    stage: Stage,
    /// The fileset that the key is in.
    fileset: u64,
    /// The token of its [`Session`], which the aggregate keeps.
    session: u64,
    /// The key only rises. An extent is keyed by its end, so no key names a block within one.
    key: Key,
    /// The next block of the extent under the key, or 0.
    block: u64,
    /// The blocks that were found right so far. It is not part of the encoded form.
    pub verified_blocks: u64,
}

impl Scrub {
    /// The length of the encoded form, in which zeros are the start.
    pub const SIZE: usize = 288;

    /// For a caller outside the kernel to keep between steps.
    pub fn encode(&self, bytes: &mut [u8; Self::SIZE]) {
        bytes.fill(0);
        let mut sink = &mut bytes[..];
        sink.u8(self.stage as u8);
        sink.u64(self.fileset);
        sink.u64(self.session);
        let mut position = self.key;
        if self.stage == Stage::Data {
            // The key of an extent is short, so there is room.
            position.u64(self.block);
        }
        sink.string(&position);
    }

    /// Any bytes that decode are a safe place to go on from.
    pub fn decode(bytes: &[u8; Self::SIZE]) -> Result<Self> {
        use Stage::{Data, DeadList, Finished, Map, Nodes, Registry, Retired, Superblock};
        let reader = &mut Reader::new(bytes);
        let mut fields = || {
            let stages = [Superblock, Map, Registry, Retired, Nodes, Data, DeadList, Finished];
            let stage = *stages.get(usize::from(reader.u8().ok()?))?;
            let (fileset, session) = (reader.u64().ok()?, reader.u64().ok()?);
            let position = Key::copy_of(reader.string().ok()?)?;
            let (key, block) = match stage {
                Data => position.split_last_chunk()?,
                _ => (&position[..], &[0; 8]),
            };
            let (key, block) = (Key::copy_of(key)?, u64::from_le_bytes(*block));
            Some(Self { stage, fileset, session, key, block, verified_blocks: 0 })
        };
        fields().ok_or(Error::Invalid("not the cursor of a scrub"))
    }

    /// Goes on until it finds something, or has done a step's worth.
    pub fn step(&mut self, aggregate: &Shared<Aggregate>) -> Result<Option<Finding>> {
        let mut session = aggregate.scrubs.lock().take(self.session);
        let finding = self.step_with(aggregate, &mut session);
        if let Some(session) = session.filter(|_| self.stage != Stage::Finished) {
            aggregate.scrubs.lock().keep(session);
        }
        // What the device cannot read counts as damage too, whatever reason it gives.
        if let Ok(Some(Finding::BadData(..) | Finding::BadNode(..) | Finding::BadCatalog(_))) =
            finding
        {
            aggregate.volume.raise(Alarm::Damage);
        }
        finding
    }

    fn step_with(
        &mut self,
        aggregate: &Shared<Aggregate>,
        session: &mut Option<Boxed<Session>>,
    ) -> Result<Option<Finding>> {
        let enough = self.verified_blocks + STEP_BLOCKS;
        for _ in 0..STEP_PIECES {
            let finding = match self.stage {
                Stage::Superblock | Stage::Map | Stage::Registry => self.check_copies(aggregate)?,
                Stage::Retired => return self.retry_retired(aggregate).map(|()| None),
                Stage::Nodes | Stage::Data | Stage::DeadList => match session {
                    Some(session) => self.check_fileset(aggregate, session)?,
                    None => {
                        let mut new = Session::new(aggregate)?;
                        new.skip_to(aggregate, FilesetId(self.fileset))?;
                        (self.session, *session) = (new.token, Some(new));
                        None
                    }
                },
                Stage::Finished => Some(Finding::Finished),
            };
            if finding.is_some() || self.verified_blocks >= enough {
                return Ok(finding);
            }
            sys::relax();
        }
        Ok(None)
    }

    fn retry_retired(&mut self, aggregate: &Aggregate) -> Result<()> {
        let reader = &mut Reader::new(&self.key);
        let cursor = core::array::from_fn(|_| reader.u64().unwrap_or(0));
        let next = match aggregate.checkpoints.retry_retired(cursor) {
            // Trying a segment writes. If that fails, the rest can still be verified.
            Err(error) if error != Error::NoMemory => None,
            next => next?,
        };
        self.key = Key::default();
        match next {
            Some(cursor) => cursor.into_iter().for_each(|word| self.key.u64(word)),
            None => self.stage = Stage::Nodes,
        }
        Ok(())
    }

    fn check_copies(&mut self, aggregate: &Aggregate) -> Result<Option<Finding>> {
        let (space, key) = (&aggregate.space, &mut self.key);
        let (copies, next) = match self.stage {
            Stage::Superblock => {
                (space.check_superblock(&aggregate.checkpoints.upkeep.lock())?, Stage::Map)
            }
            Stage::Map => (space.check_catalog(None, key)?, Stage::Registry),
            _ => (
                space.check_catalog(Some(&aggregate.registry.table.lock().tree), key)?,
                Stage::Retired,
            ),
        };
        if self.stage == Stage::Superblock || self.key.is_empty() {
            self.stage = next;
        }
        self.verified_blocks += copies.verified_blocks;
        let Copies { bad: Some(place), lost, .. } = copies else { return Ok(None) };
        if lost {
            return Ok(Some(Finding::BadCatalog(place)));
        }
        Ok(Some(match aggregate.checkpoints.checkpoint_unless_frozen() {
            Ok(()) => Finding::Healed(place),
            Err(Error::ReadOnly | Error::Halted) => Finding::BadCopy(place),
            Err(error) => return Err(error),
        }))
    }
}
