//! `[HOST:]AGGR`, and `sagafs serve`, which answers for it on the other machine.

use crate::backend::{Backend, Target};
use crate::text::name::show;
use crate::transfer::receiver::{Destination, Receiver};
use crate::transfer::remote::{self, Remote};
use anyhow::{bail, Result};
use clap::builder::{OsStringValueParser, TypedValueParser};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;

/// An aggregate here or on another machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    host: Option<String>,
    path: PathBuf,
}

impl Place {
    pub fn parser() -> impl TypedValueParser<Value = Self> {
        OsStringValueParser::new().try_map(Self::parse)
    }

    /// As for scp, a colon ends a host's name only if it comes before any slash, and outside the
    /// brackets around an IPv6 address.
    fn parse(text: OsString) -> Result<Self, &'static str> {
        let bytes = text.as_bytes();
        let head = bytes.split(|&byte| byte == b'/').next().unwrap_or_default();
        let after_address = head.windows(2).position(|pair| pair == b"]:").map(|at| at + 1);
        let Some(colon) = after_address.or(head.iter().position(|&byte| byte == b':')) else {
            return Ok(Self { host: None, path: text.into() });
        };
        let host = String::from_utf8_lossy(&bytes[..colon]).replace(['[', ']'], "");
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "._-@:%".contains(letter);
        if host.split('@').any(|part| part.is_empty() || part.starts_with('-'))
            || !host.chars().all(is_plain)
        {
            return Err("what is before the colon is no host; start a local path with ./");
        }
        match &bytes[colon + 1..] {
            [] => Err("the aggregate is missing after the colon"),
            path => Ok(Self { host: Some(host), path: OsStr::from_bytes(path).into() }),
        }
    }

    /// The argument, for a message.
    pub fn name(&self) -> String {
        self.host.iter().map(|host| format!("{host}:")).chain([show(&self.path)]).collect()
    }

    /// The aggregate `source` is open already, and its disk cannot be opened twice.
    pub fn open(
        &self,
        ssh: &Ssh,
        source: (&Target, &Rc<dyn Backend>),
    ) -> Result<Box<dyn Destination>> {
        let target = Target::from(&*self.path);
        Ok(match &self.host {
            Some(host) => Box::new(Remote::connect(
                &ssh.ssh.split_whitespace().collect::<Vec<_>>(),
                host,
                &self.path,
            )?),
            None if target.is_same(source.0) => Box::new(Receiver::borrowing(source.1.clone())),
            None => Box::new(Receiver::open(&target)?),
        })
    }
}

/// How other machines are reached.
#[derive(clap::Args)]
pub struct Ssh {
    /// The program that reaches a HOST, and its options, with spaces between them
    #[arg(
        long,
        value_name = "COMMAND",
        env = "SAGAFS_SSH",
        default_value = "ssh -o ServerAliveInterval=15"
    )]
    ssh: String,
}

/// Receive a move or a release; ssh runs this
#[derive(clap::Args)]
#[command(after_help = "Examples:
  command=\"sagafs serve\",restrict ssh-ed25519 AAAA...      # in authorized_keys")]
pub struct Serve;

impl Serve {
    pub fn run(self) -> Result<()> {
        if io::stdin().is_terminal() {
            bail!("`sagafs move` and `sagafs release` run this over ssh; it is not for a terminal");
        }
        remote::serve(io::stdin().lock(), File::from(io::stdout().as_fd().try_clone_to_owned()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places() {
        for (text, host, path) in [
            ("/dev/disk/by-path/pci-0:1", None, "/dev/disk/by-path/pci-0:1"),
            ("./a:b", None, "./a:b"),
            ("root@box:/mnt/a b;c:d", Some("root@box"), "/mnt/a b;c:d"),
            ("me@[::1]:disk.img", Some("me@::1"), "disk.img"),
        ] {
            assert_eq!(
                Place::parse(text.into()),
                Ok(Place { host: host.map(Into::into), path: path.into() })
            );
        }
        for text in ["-oProxyCommand=x:y", "a b:c", ":x", "box:", "me@-x:y", "$(x):y"] {
            assert!(Place::parse(text.into()).is_err(), "{text}");
        }
    }
}
