//! The program, run as a user runs it, on image files. What needs a device or the module is tested
//! in the VM.

mod copies;
mod damage;
mod depth;
mod dumps;
mod filesets;
mod flags;
mod fsck;
mod golden;
mod groups;
mod harness;
mod history;
mod installing;
mod maintenance;
mod mkfs;
mod moves;
mod reading;
mod retention;
mod slips;
mod trees;
mod usage;
