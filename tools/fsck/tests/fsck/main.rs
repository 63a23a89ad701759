//! The tests of fsck, in one program so that they share their images.

mod acl_faults;
mod catalog_faults;
mod clones;
mod damage;
mod interruption;
mod large;
mod plans;
mod random_damage;
mod random_faults;
mod reflinks;
mod sound;
mod support;
mod unwritten;
mod vnode_faults;
