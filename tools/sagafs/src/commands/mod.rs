//! The commands, each with its options and its report.

pub mod cat;
pub mod clean;
pub mod extract;
pub mod filesets;
pub mod fsck;
pub mod grow;
pub mod ls;
pub mod mount_points;
pub mod scrub;
pub mod status;
pub mod transfer;
