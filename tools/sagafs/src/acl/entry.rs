//! One entry as text: `TYPE:RIGHTS` or `TYPE:WHO:RIGHTS`. Its key is all but the rights.

use super::names::{self, quoted, show_cell, Account};
use super::rights::Typed;
use anyhow::{anyhow, bail, Context, Result};
use sagafs_core::acl::{Cell, Entry, Id, Rights, Tag};

const DELEGATE: &str = "_delegate";

/// Whom an entry is for. Unlike a [`Tag`], it owns the body of an extended entry.
#[derive(Clone, Debug)]
pub struct Key {
    tag: Tag<'static>,
    body: Vec<u8>,
    delegate: bool,
    /// It is the owner as setfacl writes that, `user::`, whose control goes without saying.
    implies_control: bool,
}

impl Key {
    /// `is_local` says whether `user` and `group` are of the local cell, and so may be names.
    pub fn parse(text: &str, is_local: bool) -> Result<Self> {
        let (word, who) = text.split_once(':').unwrap_or((text, ""));
        let (mut word, who) = (word.trim().to_lowercase(), who.trim());
        let is_own = who.is_empty() && text.contains(':');
        let implies_control = is_own && matches!(&*word, "user" | "u");
        match &*word {
            "user" | "u" if is_own => word = "user_obj".into(),
            "group" | "g" if is_own => word = "group_obj".into(),
            _ => {}
        }
        let plain = word.strip_suffix(DELEGATE);
        let alone = |tag| match who {
            "" => Ok(tag),
            _ => Err(anyhow!("{word} names no one, so {} does not belong", quoted(who))),
        };
        let foreign = |account: Account| -> Result<(Cell, Id)> {
            let (cell, id) =
                who.split_once(['/', ':']).with_context(|| format!("write {word}:CELL/ID"))?;
            Ok((names::cell(cell)?, account.id(id, false)?.into()))
        };
        let mut body = Vec::new();
        let tag = match plain.unwrap_or(&word) {
            "user" | "group" if who.is_empty() => {
                bail!("it names no one; the object's own {word} is {word}_obj")
            }
            "user" | "u" => Tag::User(Account::User.id(who, is_local)?.into()),
            "group" | "g" => Tag::Group(Account::Group.id(who, is_local)?.into()),
            "user_obj" => alone(Tag::UserObj)?,
            "group_obj" => alone(Tag::GroupObj)?,
            "other_obj" | "other" | "o" => alone(Tag::OtherObj)?,
            "mask_obj" | "mask" | "m" => alone(Tag::MaskObj)?,
            "any_other" => alone(Tag::AnyOther)?,
            "foreign_user" => foreign(Account::User).map(|(at, id)| Tag::ForeignUser(at, id))?,
            "foreign_group" => foreign(Account::Group).map(|(at, id)| Tag::ForeignGroup(at, id))?,
            "foreign_other" => Tag::ForeignOther(names::cell(who)?),
            "extended" => {
                body = hex::decode(who).map_err(|_| anyhow!("its body is not hexadecimal"))?;
                Tag::Extended(&[])
            }
            "unauth_mask" | "unauthenticated" => bail!("{word} is obsolete; use any_other"),
            _ if who.is_empty() && Account::User.id(text, is_local).is_ok() => {
                bail!("it has no type; write {}", quoted(&format!("user:{}", text.trim())))
            }
            _ => bail!("{} is not a type of entry; `sagafs acl --help` lists them", quoted(&word)),
        };
        Ok(Self { tag, body, delegate: plain.is_some(), implies_control })
    }

    pub fn with(&self, rights: Rights) -> Entry<'_> {
        let tag = match self.tag {
            Tag::Extended(_) => Tag::Extended(&self.body),
            tag => tag,
        };
        let implied = if self.implies_control { Rights::CONTROL } else { Rights::NONE };
        Entry { tag, delegate: self.delegate, rights: rights | implied }
    }
}

pub fn parse(text: &str, is_local: bool) -> Result<(Key, Typed)> {
    let (key, rights) = text.rsplit_once(':').context("write TYPE:RIGHTS or TYPE:WHO:RIGHTS")?;
    match Key::parse(key, is_local) {
        Err(_) if Key::parse(text, is_local).is_ok() => bail!("its rights are missing"),
        key => Ok((key?, Typed::parse(rights)?)),
    }
}

pub fn type_of(entry: &Entry<'_>) -> String {
    let plain = match entry.tag {
        Tag::UserObj => "user_obj",
        Tag::GroupObj => "group_obj",
        Tag::OtherObj => "other_obj",
        Tag::MaskObj => "mask_obj",
        Tag::User(_) => "user",
        Tag::Group(_) => "group",
        Tag::ForeignUser(..) => "foreign_user",
        Tag::ForeignGroup(..) => "foreign_group",
        Tag::ForeignOther(_) => "foreign_other",
        Tag::AnyOther => "any_other",
        Tag::Extended(_) => "extended",
    };
    format!("{plain}{}", if entry.delegate { DELEGATE } else { "" })
}

/// The cell and the id that `tag` spells out.
pub fn subject(tag: Tag<'_>) -> (Option<Cell>, Option<u32>) {
    match tag {
        Tag::User(id) | Tag::Group(id) => (None, Some(id.number())),
        Tag::ForeignUser(cell, id) | Tag::ForeignGroup(cell, id) => (Some(cell), Some(id.number())),
        Tag::ForeignOther(cell) => (Some(cell), None),
        _ => (None, None),
    }
}

pub fn show(entry: &Entry<'_>) -> String {
    let who = match (entry.tag, subject(entry.tag)) {
        (Tag::Extended(body), _) => format!(":{}", hex::encode(body)),
        (_, (Some(cell), Some(id))) => format!(":{}/{id}", show_cell(cell)),
        (_, (Some(cell), None)) => format!(":{}", show_cell(cell)),
        (_, (None, Some(id))) => format!(":{id}"),
        (_, (None, None)) => String::new(),
    };
    format!("{}{who}:{}", type_of(entry), entry.rights)
}
