// SPDX-License-Identifier: GPL-2.0

//! The tests, by subject. The quick ones come first, but for those of the debug kernel.

mod acls;
mod attributes;
mod damage;
mod data;
mod directories;
mod durability;
mod failing_disk;
mod filesets;
mod full_disk;
mod mapping;
mod memory;
mod mounting;
mod names;
mod pressure;
mod programs;
mod refusals;
mod replay;
mod space;
pub mod stack;
mod stress;
mod tools;
mod traffic;
mod xattrs;

use crate::harness::Test;

pub const ALL: &[&[Test]] = &[
    pressure::TESTS,
    names::TESTS,
    directories::TESTS,
    data::TESTS,
    mapping::TESTS,
    attributes::TESTS,
    xattrs::TESTS,
    mounting::TESTS,
    refusals::TESTS,
    tools::TESTS,
    filesets::mounts::TESTS,
    filesets::commands::TESTS,
    filesets::clones::TESTS,
    filesets::quotas::TESTS,
    filesets::ioctls::TESTS,
    filesets::handles::TESTS,
    filesets::busy::TESTS,
    filesets::dumps::TESTS,
    filesets::moves::TESTS,
    filesets::points::TESTS,
    filesets::points::entering::TESTS,
    acls::appendix::TESTS,
    acls::rights::TESTS,
    acls::control::TESTS,
    acls::posix::TESTS,
    acls::identities::TESTS,
    acls::tools::TESTS,
    durability::TESTS,
    failing_disk::TESTS,
    damage::TESTS,
    traffic::TESTS,
    space::TESTS,
    full_disk::TESTS,
    replay::TESTS,
    stress::TESTS,
    memory::TESTS,
    programs::TESTS,
    stack::TESTS,
];
