// SPDX-License-Identifier: GPL-2.0

//! The tests, by subject. The quick ones come first, but for those of the debug kernel.

mod accounting;
mod acls;
mod allocation;
mod asynchronous;
mod attributes;
mod commits;
mod containers;
mod damage;
mod data;
mod direct;
mod directories;
mod durability;
mod failing_disk;
mod file_handles;
mod filesets;
mod flags;
mod full_disk;
mod golden;
mod guards;
mod history;
mod history_rights;
mod labels;
mod layout;
mod locks;
mod mapping;
mod memory;
mod migration;
mod mixture;
mod mounting;
mod names;
mod nfs;
mod outages;
mod ownership;
mod pressure;
mod programs;
mod reflinks;
mod refusals;
mod replay;
mod security_labels;
mod shutdown;
mod space;
pub mod stack;
mod streams;
mod stress;
mod tools;
mod tracepoints;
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
    flags::TESTS,
    labels::TESTS,
    security_labels::TESTS,
    locks::TESTS,
    file_handles::TESTS,
    layout::TESTS,
    allocation::TESTS,
    direct::TESTS,
    asynchronous::TESTS,
    reflinks::TESTS,
    mixture::TESTS,
    shutdown::TESTS,
    containers::TESTS,
    accounting::TESTS,
    migration::TESTS,
    mounting::TESTS,
    refusals::TESTS,
    golden::TESTS,
    ownership::TESTS,
    tools::TESTS,
    filesets::mounts::TESTS,
    filesets::commands::TESTS,
    filesets::clones::TESTS,
    filesets::quotas::TESTS,
    filesets::tenants::TESTS,
    filesets::ioctls::TESTS,
    filesets::handles::TESTS,
    filesets::busy::TESTS,
    filesets::holders::TESTS,
    filesets::dumps::TESTS,
    filesets::moves::TESTS,
    filesets::points::TESTS,
    filesets::points::entering::TESTS,
    filesets::points::idle::TESTS,
    filesets::sharing::TESTS,
    filesets::suspending::TESTS,
    filesets::groups::TESTS,
    commits::TESTS,
    commits::checks::TESTS,
    guards::TESTS,
    history::TESTS,
    history_rights::TESTS,
    streams::TESTS,
    acls::appendix::TESTS,
    acls::rights::TESTS,
    acls::control::TESTS,
    acls::posix::TESTS,
    acls::identities::TESTS,
    acls::tools::TESTS,
    acls::copies::TESTS,
    durability::TESTS,
    failing_disk::TESTS,
    outages::TESTS,
    damage::TESTS,
    tracepoints::TESTS,
    traffic::TESTS,
    space::TESTS,
    full_disk::TESTS,
    replay::TESTS,
    stress::TESTS,
    memory::TESTS,
    programs::TESTS,
    nfs::sharing::TESTS,
    nfs::restarts::TESTS,
    nfs::exports::TESTS,
    nfs::suites::TESTS,
    stack::TESTS,
];
