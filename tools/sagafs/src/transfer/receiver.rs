//! The aggregate that a move or a release goes to, and what can be asked of it.

use super::building::Building;
use super::storage::is_stored_in;
use super::{derived, find_content, has_content, own_clone, refresh};
use crate::backend::{Backend, Fileset, Intent, Target};
use crate::text::name::escape;
use anyhow::{bail, Context, Result};
use sagafs_core::format::{check_fileset_name, Encoded, Reader, Role, Settings};
use sagafs_core::{Error, Operation};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::rc::Rc;

type Uuid = [u8; 16];

/// What a copy takes over from its original's record.
#[derive(Serialize, Deserialize)]
pub struct Particulars {
    uuid: Uuid,
    created: i64,
    sequence: u64,
    cut: bool,
    /// As they are stored.
    settings: Vec<u8>,
}

impl Particulars {
    pub fn of(original: &Fileset, settings: &Settings) -> Self {
        let (&Fileset { uuid, created, sequence, cut, .. }, mut stored) =
            (original, Encoded::<512>::new());
        settings.encode(&mut stored);
        Self { uuid, created, sequence, cut, settings: stored.to_vec() }
    }

    /// A copy is in no group.
    fn settings(&self) -> Result<Settings> {
        let sent = Reader::whole(&self.settings, Settings::decode).map_err(Error::blame_input)?;
        Ok(Settings { group: Encoded::new(), ..sent })
    }

    fn stamp<'a>(&self, name: &'a [u8]) -> Operation<'a> {
        Operation::Stamp { name, created: self.created, sequence: self.sequence, cut: self.cut }
    }
}

/// A request about one fileset. Steps are imported between a `Begin…` and what ends it.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Starts a move of the fileset with this public id.
    BeginMove { id: u64 },
    /// Is answered once all steps before it are imported.
    CatchUp,
    /// Makes what was built durable, as `NAME.arrived`, which is offline.
    Arrive { id: u64, clone_of: u64, role: u8, particulars: Particulars },
    /// Gives `NAME.arrived` its name. Answers [`Reply::Already`] if there is only `NAME`, and
    /// [`Reply::Missing`] if there is neither.
    Settle { offline: bool },
    /// Asks what `NAME.readonly`, the replica of the fileset `id`, has.
    Replica { id: u64 },
    /// Starts a release, from that content or from nothing.
    BeginRelease { base: Option<Uuid> },
    /// Makes what was built the replica. If nothing was, a clone of `id` with its UUID is taken,
    /// or the answer is [`Reply::Missing`].
    Publish { id: u64, particulars: Particulars },
}

#[derive(Serialize, Deserialize, PartialEq, Eq)]
pub enum Reply {
    Done,
    Already,
    Missing,
    Replica { aggregate: Uuid, content: Option<Uuid> },
}

/// A [`Receiver`] here or on another machine.
pub trait Destination {
    fn ask(&mut self, name: &[u8], request: Request) -> Result<Reply>;
    /// A failure may be reported only by a later call.
    fn import(&mut self, batch: &[u8]) -> Result<()>;
    /// Follows the last request, and gives up what is still being built.
    fn close(&mut self) -> Result<()>;
}

pub struct Receiver {
    building: Option<Building>,
    aggregate: Rc<dyn Backend>,
    /// What names the aggregate. None if the sender has it open too, and will close it.
    path: Option<PathBuf>,
}

impl Receiver {
    pub fn open(target: &Target) -> Result<Self> {
        let aggregate = target.open(Intent::Write)?;
        Ok(Self { building: None, aggregate, path: Some(target.path().into()) })
    }

    pub fn borrowing(aggregate: Rc<dyn Backend>) -> Self {
        Self { building: None, aggregate, path: None }
    }

    fn begin_move(&mut self, name: &[u8], id: u64) -> Result<()> {
        if self.path.as_ref().is_some_and(|path| is_stored_in(path, id)) {
            bail!("its disk is a file in the fileset that would move; keep that elsewhere");
        }
        if self.aggregate.fileset(name)?.is_some() {
            bail!("a fileset {} is there already; rename or delete one of them", escape(name));
        }
        match self.aggregate.fileset(&derived(name, "arrived"))? {
            // The source is still there, and may have changed since this copy was made.
            Some(copy) if copy.public_id == id && copy.settings.offline => self
                .aggregate
                .administer(&[copy.expected(), Operation::Evict { name: &copy.name }])?,
            Some(other) => bail!("{} is in the way; rename or delete it", escape(&other.name)),
            None => {}
        }
        self.building = Some(Building::begin(&self.aggregate, name, None)?);
        Ok(())
    }

    fn arrive(
        &mut self,
        name: &[u8],
        ids: [u64; 2],
        role: Role,
        particulars: &Particulars,
    ) -> Result<()> {
        let settings = &Settings { offline: true, ..particulars.settings()? };
        let building = self.building.take().context("no move was begun")?;
        let (built, name) = (&building.name.clone(), &derived(name, "arrived"));
        let (mut operations, uuid) = match role {
            Role::ReadWrite => (vec![Operation::Rename { from: built, to: name }], None),
            _ => {
                let freeze = Operation::Clone { source: built, name, role, replace: false };
                (vec![freeze, Operation::Delete { name: built }], Some(particulars.uuid))
            }
        };
        let [public_id, clone_of] = ids.map(|id| (id != 0).then_some(id));
        operations.push(Operation::Identify { name, public_id, clone_of, uuid });
        operations.extend([particulars.stamp(name), Operation::Set { name, settings }]);
        building.finish(&operations)
    }

    fn settle(&self, name: &[u8], offline: bool) -> Result<Reply> {
        let arrived = self.aggregate.fileset(&derived(name, "arrived"))?;
        let Some(copy) = arrived.filter(|copy| copy.settings.offline) else {
            return Ok(self.aggregate.fileset(name)?.map_or(Reply::Missing, |_| Reply::Already));
        };
        let settings = &Settings { offline, ..copy.settings };
        let rename = Operation::Rename { from: &copy.name, to: name };
        self.aggregate.administer(&[copy.expected(), rename, Operation::Set { name, settings }])?;
        Ok(Reply::Done)
    }

    fn publish(&mut self, replica: &[u8], id: u64, particulars: &Particulars) -> Result<Reply> {
        let old = own_clone(&*self.aggregate, replica, Role::Replica, id)?;
        // Whether the replica may be mounted or replaced is for its own administrator to say.
        let offline = old.is_some_and(|old| old.settings.offline);
        let settings = &Settings { offline, guarded: false, ..particulars.settings()? };
        let (uuid, set) = (particulars.uuid, Operation::Set { name: replica, settings });
        let stamp = particulars.stamp(replica);
        if let Some(building) = self.building.take() {
            let built = &building.name.clone();
            let [clone, identify] = refresh(built, replica, Role::Replica, id, Some(uuid));
            building.finish(&[clone, identify, stamp, set, Operation::Delete { name: built }])?;
        } else {
            let Some(found) = find_content(&*self.aggregate, id, uuid)? else {
                return Ok(Reply::Missing);
            };
            let [clone, identify] = refresh(&found.name, replica, Role::Replica, id, None);
            self.aggregate.administer(&[found.expected(), clone, identify, stamp, set])?;
        }
        Ok(Reply::Done)
    }
}

impl Destination for Receiver {
    fn ask(&mut self, name: &[u8], request: Request) -> Result<Reply> {
        check_fileset_name(name)?;
        let replica = || {
            let replica = [name, b".readonly"].concat();
            check_fileset_name(&replica)
                .context("cannot add .readonly to its name")
                .map(|()| replica)
        };
        match request {
            Request::BeginMove { id } => self.begin_move(name, id)?,
            Request::CatchUp => {}
            Request::Arrive { id, clone_of, role, particulars } => {
                let role = Role::from_code(role).context("the fileset is of an unknown type")?;
                self.arrive(name, [id, clone_of], role, &particulars)?
            }
            Request::Settle { offline } => return self.settle(name, offline),
            Request::Replica { id } => {
                let found = own_clone(&*self.aggregate, &replica()?, Role::Replica, id)?;
                let content = found.filter(Fileset::is_sound).map(|it| it.uuid);
                return Ok(Reply::Replica { aggregate: self.aggregate.status()?.uuid, content });
            }
            Request::BeginRelease { base } => {
                let find = |uuid| {
                    let found = self.aggregate.fileset(&replica()?)?;
                    found
                        .filter(|it| has_content(it, uuid))
                        .context("the replica has changed meanwhile")
                };
                let base = base.map(find).transpose()?;
                self.building = Some(Building::begin(&self.aggregate, &replica()?, base.as_ref())?);
            }
            Request::Publish { id, particulars } => {
                return self.publish(&replica()?, id, &particulars)
            }
        }
        Ok(Reply::Done)
    }

    fn import(&mut self, batch: &[u8]) -> Result<()> {
        self.building.as_ref().context("nothing is being built")?.import(batch)
    }

    fn close(&mut self) -> Result<()> {
        self.building = None;
        if self.path.is_none() {
            Ok(())
        } else {
            self.aggregate.finish(false)
        }
    }
}
