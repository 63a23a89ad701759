// SPDX-License-Identifier: GPL-2.0

//! What to write in place of those command lines of setfacl and getfacl that `sagafs acl` refuses.

use crate::text::name::show;
use anyhow::{bail, Result};
use clap::error::{ContextKind, ContextValue, ErrorKind};
use std::path::Path;

const OPTIONS: [(&[&str], &str); 10] = [
    (&["-m", "--modify"], "to add or change entries: sagafs acl set PATH ENTRY..."),
    (&["-M", "--modify-file"], "to add those of a file: sagafs acl set PATH --file FILE --merge"),
    (&["-x", "--remove", "-X", "--remove-file"], "to remove entries: sagafs acl remove PATH KEY..."),
    (
        &["-b", "--remove-all"],
        "to remove all ACLs: sagafs acl remove PATH, and for a directory sagafs acl remove -d PATH",
    ),
    (&["-k", "--remove-default"], "to remove both initial ACLs: sagafs acl remove -d PATH"),
    (&["--set", "--set-file", "--restore"], "to replace an ACL: sagafs acl set PATH --file FILE"),
    (
        &["-d", "--default"],
        "for the initial ACLs: sagafs acl set -d PATH ENTRY..., and sagafs acl get --io PATH or --ic PATH",
    ),
    (&["-R", "--recursive"], "for a tree: sagafs acl set -R PATH ENTRY..., or remove -R"),
    (&["--mask"], "the mask follows the entries unless one is given; leave the option out"),
    (&["-P", "--physical", "-L", "--logical"], "-R follows no symbolic link below PATH; leave the option out"),
];

/// `error`, with the right spelling as its tip if it is about one of setfacl's options.
pub fn advise(mut error: clap::Error) -> clap::Error {
    let is_acl = std::env::args_os().nth(1).is_some_and(|word| word == "acl");
    let advice = match error.get(ContextKind::InvalidArg) {
        Some(ContextValue::String(typed))
            if is_acl && error.kind() == ErrorKind::UnknownArgument =>
        {
            OPTIONS.iter().find(|(options, _)| options.contains(&&**typed))
        }
        _ => None,
    };
    if let Some(&(_, advice)) = advice {
        error.remove(ContextKind::SuggestedArg);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![advice.into()]));
    }
    error
}

/// Fails if `path` is no file and looks like an entry, which setfacl takes before the path.
pub fn check_order(path: &Path, usage: &str) -> Result<()> {
    let bytes = path.as_os_str().as_encoded_bytes();
    if bytes.contains(&b':') && !bytes.contains(&b'/') && path.symlink_metadata().is_err() {
        bail!("there is no file {}; the path comes first: sagafs acl {usage}", show(path));
    }
    Ok(())
}
