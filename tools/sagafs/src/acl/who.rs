//! The options that describe an identity, for `sagafs as` and `sagafs acl check`.

use super::names::{self, quoted, show_cell, Account};
use anyhow::{anyhow, bail, Context, Result};
use sagafs_core::acl::{Cell, Identity, Party, Principal, NOBODY};

const UNAUTHENTICATED: &str = "unauthenticated";

#[derive(clap::Args)]
pub struct Who {
    /// The user: a name or a number, or with --cell a number [default there: nobody]
    #[arg(long, visible_alias = "user", value_name = "USER")]
    #[arg(required_unless_present_any = ["unauthenticated", "cell"])]
    principal: Option<String>,
    /// The user's cell [default: the local cell]
    #[arg(long, value_name = "UUID")]
    cell: Option<String>,
    /// A group of the user, the primary one first [default: a local user's own groups]
    #[arg(long, value_name = "GROUP")]
    group: Vec<String>,
    /// Act as a delegate for [CELL/]USER[:GROUP,...], who is local unless CELL is given
    ///
    /// In a chain, name the initiator first. It may be the word `unauthenticated`.
    #[arg(long = "for", value_name = "PRINCIPAL")]
    on_behalf: Vec<String>,
    /// Be no one, with only the rights of any_other, whoever is named
    #[arg(long, conflicts_with = "on_behalf")]
    unauthenticated: bool,
}

/// An authenticated party.
pub struct Member {
    pub principal: Principal,
    pub groups: Vec<u32>,
}

impl Member {
    fn new(cell: Option<&str>, user: &str, groups: Option<Vec<&str>>) -> Result<Self> {
        let cell = cell.map(names::cell).transpose()?;
        if cell == Some(Cell::LOCAL) {
            bail!("the nil UUID is not a cell; leave it out to mean the local cell");
        }
        let id = Account::User.id(user, cell.is_none())?;
        let group = |text| Account::Group.id(text, cell.is_none());
        let groups = match groups {
            Some(groups) => groups.into_iter().map(group).collect::<Result<_>>()?,
            None if cell.is_none() => names::groups_of(id)?,
            None => Vec::new(),
        };
        Ok(Self { principal: Principal { cell: cell.unwrap_or(Cell::LOCAL), id }, groups })
    }

    fn parse(text: &str) -> Result<Self> {
        let (user, groups) = text.split_once(':').map_or((text, None), |(a, b)| (a, Some(b)));
        let (cell, user) = user.split_once('/').map_or((None, user), |(a, b)| (Some(a), b));
        Self::new(cell, user, groups.map(|list| list.split_terminator(',').collect()))
    }

    fn party(&self) -> Party<'_> {
        Party { principal: self.principal, groups: &self.groups }
    }
}

/// An initiator, who is `None` if unauthenticated, and its delegates.
pub struct Chain {
    pub initiator: Option<Member>,
    pub delegates: Vec<Member>,
}

impl Who {
    pub fn chain(&self) -> Result<Chain> {
        let is_known =
            !self.unauthenticated && self.on_behalf.first().is_none_or(|it| it != UNAUTHENTICATED);
        let mut members = Vec::new();
        for text in self.on_behalf.iter().skip((!is_known).into()) {
            members.push(Member::parse(text).with_context(|| format!("--for {}", quoted(text)))?);
        }
        if !self.unauthenticated {
            let user = &self.principal.clone().unwrap_or(NOBODY.to_string());
            let groups = self.group.iter().flat_map(|list| list.split(','));
            let groups = (!self.group.is_empty()).then(|| groups.collect());
            members.push(Member::new(self.cell.as_deref(), user, groups)?);
        }
        let mut members = members.into_iter();
        let initiator = if is_known { members.next() } else { None };
        Ok(Chain { initiator, delegates: members.collect() })
    }
}

impl Chain {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let delegates: Vec<_> = self.delegates.iter().map(Member::party).collect();
        let encoded = Identity::encode(self.initiator.as_ref().map(Member::party), &delegates);
        encoded.map(|bytes| bytes.to_vec()).map_err(|rule| anyhow!("{rule}"))
    }

    /// Each party as `--for` takes it, without its groups.
    pub fn names(&self) -> Vec<String> {
        let name = |member: &Member| match member.principal {
            Principal { cell: Cell::LOCAL, id } => id.to_string(),
            Principal { cell, id } => format!("{}/{id}", show_cell(cell)),
        };
        let first = self.initiator.as_ref().map_or(UNAUTHENTICATED.into(), name);
        [first].into_iter().chain(self.delegates.iter().map(name)).collect()
    }
}
