//! The commands, each with its options and its report.

pub mod acl;
pub mod cat;
pub mod clean;
pub mod commit;
pub mod export;
pub mod extract;
pub mod filesets;
pub mod fsck;
pub mod group;
pub mod grow;
pub mod history;
pub mod install;
pub mod ls;
pub mod marks;
pub mod mount_points;
pub mod names;
pub mod probe;
pub mod run_as;
pub mod scrub;
pub mod status;
pub mod transfer;
