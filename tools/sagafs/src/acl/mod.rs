//! ACLs and identities, as people write them and as a mounted fileset has them.

pub mod edit;
pub mod entry;
pub mod habits;
pub mod listing;
pub mod names;
pub mod object;
pub mod rights;
pub mod walk;
pub mod who;

#[cfg(test)]
mod tests;
