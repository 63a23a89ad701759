// SPDX-License-Identifier: GPL-2.0

//! Rights as text: the letters of `rwxcid`, or as setfacl takes them.

use super::names::quoted;
use anyhow::{bail, Result};
use sagafs_core::acl::Rights;
use sagafs_core::format::AclKind;

/// What an ACL guards, as far as that changes the meaning of setfacl's spellings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Directory,
    /// A file that someone may run, or a new one, which its creation mode can still keep from that.
    Program,
    Document,
}

impl Subject {
    /// For the ACL of this `kind`, on an object whose ACL `has_execute` for anyone.
    pub fn of(kind: AclKind, is_directory: bool, has_execute: bool) -> Self {
        match kind {
            AclKind::InitialObject => Self::Program,
            _ if is_directory => Self::Directory,
            _ if has_execute => Self::Program,
            _ => Self::Document,
        }
    }
}

/// The rights of an entry, before it is known which object they are for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Typed {
    /// What it grants on any object.
    pub letters: Rights,
    /// It has setfacl's `X`.
    executes_if_others_do: bool,
    /// It is spelt as for setfacl, where `w` on a directory allows adding and removing names.
    is_posix: bool,
}

impl Typed {
    /// Any of `rwxcid` and `X`, in any order and with any dashes, or an octal digit.
    pub fn parse(text: &str) -> Result<Self> {
        let text: String = text.split_whitespace().collect();
        if text.is_empty() {
            bail!("its rights are missing; write - for none");
        }
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            let Ok(bits @ 0..=7) = text.parse() else {
                bail!("{} is not an octal digit; write one, or letters of rwxcid", quoted(&text))
            };
            return Ok(Self {
                letters: Rights::from_mode_bits(bits),
                is_posix: true,
                ..Self::default()
            });
        }
        // What `acl get` prints has six columns, and may have been put into capitals as a whole.
        let has_columns = text.chars().count() == Rights::LETTERS.len();
        let is_in_capitals = !text.contains(char::is_lowercase)
            && (has_columns || text.contains(|it: char| it.is_uppercase() && it != 'X'));
        let mut typed = Self::default();
        for letter in text.chars().filter(|&it| it != '-') {
            match Rights::LETTERS.iter().find(|(known, _)| known.eq_ignore_ascii_case(&letter)) {
                Some(_) if letter == 'X' && !is_in_capitals => typed.executes_if_others_do = true,
                Some(&(_, right)) => typed.letters = typed.letters | right,
                None => bail!("{} is not one of the rights rwxcid", quoted(&letter.to_string())),
            }
        }
        let beyond_posix = Rights::CONTROL | Rights::INSERT | Rights::DELETE;
        typed.is_posix = !has_columns && typed.letters & beyond_posix == Rights::NONE;
        Ok(typed)
    }

    /// The same rights, with all that they grant on `subject` among the letters.
    pub fn for_subject(self, subject: Subject) -> Self {
        let mut letters = self.letters;
        if self.executes_if_others_do && subject != Subject::Document {
            letters = letters | Rights::EXECUTE;
        }
        if self.is_posix && subject == Subject::Directory && letters.contains(Rights::WRITE) {
            letters = letters | Rights::INSERT | Rights::DELETE;
        }
        Self { letters, ..Self::default() }
    }
}
