// SPDX-License-Identifier: GPL-2.0

//! The tests, by subject. The quick ones come first.

mod attributes;
mod data;
mod directories;
mod durability;
mod mapping;
mod memory;
mod mounting;
mod names;
mod programs;
mod refusals;
mod space;
pub mod stack;
mod stress;
mod tools;
mod xattrs;

use crate::harness::Test;

pub const ALL: &[&[Test]] = &[
    names::TESTS,
    directories::TESTS,
    data::TESTS,
    mapping::TESTS,
    attributes::TESTS,
    xattrs::TESTS,
    mounting::TESTS,
    refusals::TESTS,
    tools::TESTS,
    durability::TESTS,
    space::TESTS,
    stress::TESTS,
    memory::TESTS,
    programs::TESTS,
    stack::TESTS,
];
