//! Who asks for access.
//!
//! An encoded [`Identity`] is a version, whether the initiator is unauthenticated, and the number
//! of parties, a byte each; then the initiator, if authenticated, and the delegates. A party is a
//! cell, an id, the number of groups in a byte, and the groups. Ids are big-endian.

use crate::core::format::Reader;
use crate::core::sys::Vec;
use crate::core::{require, Error, Result};

/// The most delegates in a chain.
pub const DELEGATES_MAX: usize = 7;
/// The most groups of one party.
pub const GROUPS_MAX: usize = 64;
/// The most bytes in an encoded [`Identity`].
pub const IDENTITY_MAX: usize = 3 + (1 + DELEGATES_MAX) * (21 + 4 * GROUPS_MAX);
/// The id of the unauthenticated, and the group of a party that has none (12.13).
pub const NOBODY: u32 = 0xffff_fffe;

const VERSION: u8 = 1;
const TOO_MANY_DELEGATES: &str = "an identity has at most 7 delegates";
const TOO_MANY_GROUPS: &str = "a principal has at most 64 groups";

/// The UUID of a cell, within which ids are unique.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell(pub [u8; 16]);

impl Cell {
    /// In an [`Identity`], the local cell of whichever aggregate is asked.
    pub const LOCAL: Self = Self([0; 16]);
    /// The cell of the unauthenticated (12.13).
    pub const UNKNOWN: Self = Self(((NOBODY as u128) << 96).to_be_bytes());

    pub(super) fn resolved(self, local_cell: Self) -> Self {
        if self == Self::LOCAL {
            local_cell
        } else {
            self
        }
    }
}

/// A user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Principal {
    /// Where `id` has its meaning.
    pub cell: Cell,
    /// The uid there.
    pub id: u32,
}

/// A group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    /// Where `id` has its meaning.
    pub cell: Cell,
    /// The gid there.
    pub id: u32,
}

/// A principal's groups, all in its own cell. Listing them is optional: it lets the evaluator
/// look up a few groups in a long ACL, where it would otherwise ask about every entry.
pub trait Groups {
    /// Whether the principal is in the group.
    fn contains(&self, gid: u32) -> bool;

    /// How many groups [`Groups::nth`] lists, if it lists all.
    fn count(&self) -> Option<usize> {
        None
    }

    /// One of the groups, in any order; or `None` if that one has no id here.
    fn nth(&self, _index: usize) -> Option<u32> {
        None
    }
}

impl<F: Fn(u32) -> bool> Groups for F {
    fn contains(&self, gid: u32) -> bool {
        self(gid)
    }
}

/// An authenticated initiator or a delegate, to be encoded.
#[derive(Clone, Copy, Debug)]
pub struct Party<'a> {
    /// The party's user.
    pub principal: Principal,
    /// Its groups, the primary one first.
    pub groups: &'a [u32],
}

/// The groups of an encoded party.
#[derive(Clone, Copy)]
pub(super) struct EncodedGroups<'a>(&'a [u8]);

impl EncodedGroups<'_> {
    fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        (0..self.0.len() / 4).filter_map(|index| Groups::nth(self, index))
    }
}

impl Groups for EncodedGroups<'_> {
    fn contains(&self, gid: u32) -> bool {
        self.iter().any(|member| member == gid)
    }

    fn count(&self) -> Option<usize> {
        Some(self.0.len() / 4)
    }

    fn nth(&self, index: usize) -> Option<u32> {
        self.0.get(index.checked_mul(4)?..)?.first_chunk().copied().map(u32::from_be_bytes)
    }
}

/// An initiator, who may be foreign or unauthenticated, and the delegates that act for it (8.3).
#[derive(Clone, Copy, Debug)]
pub struct Identity<'a> {
    authenticated: bool,
    parties: &'a [u8],
}

impl<'a> Identity<'a> {
    /// The bytes of an identity. With no `initiator`, it is unauthenticated.
    pub fn encode(initiator: Option<Party<'_>>, delegates: &[Party<'_>]) -> Result<Vec<u8>> {
        require(delegates.len() <= DELEGATES_MAX, TOO_MANY_DELEGATES)?;
        let count = delegates.len() as u8 + u8::from(initiator.is_some());
        let mut bytes = Vec::new();
        bytes.extend_from_slice(&[VERSION, initiator.is_none().into(), count])?;
        for Party { principal, groups } in initiator.iter().chain(delegates) {
            require(groups.len() <= GROUPS_MAX, TOO_MANY_GROUPS)?;
            bytes.extend_from_slice(&principal.cell.0)?;
            bytes.extend_from_slice(&principal.id.to_be_bytes())?;
            bytes.push(groups.len() as u8)?;
            groups.iter().try_for_each(|gid| bytes.extend_from_slice(&gid.to_be_bytes()))?;
        }
        Identity::decode(&bytes)?;
        Ok(bytes)
    }

    /// Verifies `bytes`, which may be anything. Neither allocates nor sleeps.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let [VERSION, unauthenticated @ (0 | 1), count, ref parties @ ..] = *bytes else {
            return Err(Error::Invalid("the identity's header is not of a known version"));
        };
        let delegates = (usize::from(count) + usize::from(unauthenticated)).checked_sub(1);
        let delegates = delegates.ok_or(Error::Invalid("the identity has no initiator"))?;
        require(delegates <= DELEGATES_MAX, TOO_MANY_DELEGATES)?;
        let mut reader = Reader::new(parties);
        for _ in 0..count {
            let (principal, groups) = read_party(&mut reader)
                .map_err(|_| Error::Invalid("the identity ends in the middle of a field"))?;
            require(groups.count() <= Some(GROUPS_MAX), TOO_MANY_GROUPS)?;
            require(principal.cell != Cell::UNKNOWN, "that cell is for the unauthenticated")?;
            require(
                principal.id != u32::MAX && !groups.contains(u32::MAX),
                "4294967295 is not the id of any user or group",
            )?;
        }
        require(reader.remaining() == 0, "the identity has bytes after its last party")?;
        Ok(Self { authenticated: unauthenticated == 0, parties })
    }

    /// Whether it is known who the initiator is.
    pub fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    /// The owner and group of what this identity creates: the initiator, and its primary group.
    pub fn creator(&self, local_cell: Cell) -> (Principal, Group) {
        let (owner, gid) = match self.parties(local_cell).next().filter(|_| self.authenticated) {
            Some((principal, groups)) => (principal, groups.nth(0).unwrap_or(NOBODY)),
            None => (Principal { cell: Cell::UNKNOWN, id: NOBODY }, NOBODY),
        };
        (owner, Group { cell: owner.cell, id: gid })
    }

    /// Whether the initiator and every delegate are in `group`.
    pub fn is_member(&self, local_cell: Cell, group: Group) -> bool {
        self.authenticated
            && self.parties(local_cell).all(|(principal, groups)| {
                principal.cell == group.cell && groups.contains(group.id)
            })
    }

    /// The initiator, if it is authenticated, and then the delegates.
    pub(super) fn parties(
        &self,
        local_cell: Cell,
    ) -> impl Iterator<Item = (Principal, EncodedGroups<'a>)> {
        let mut reader = Reader::new(self.parties);
        core::iter::from_fn(move || {
            let (Principal { cell, id }, groups) = read_party(&mut reader).ok()?;
            Some((Principal { cell: cell.resolved(local_cell), id }, groups))
        })
    }
}

fn read_party<'a>(reader: &mut Reader<'a>) -> Result<(Principal, EncodedGroups<'a>)> {
    let principal =
        Principal { cell: Cell(reader.array()?), id: u32::from_be_bytes(reader.array()?) };
    let count = usize::from(reader.u8()?);
    Ok((principal, EncodedGroups(reader.raw(4 * count)?)))
}
