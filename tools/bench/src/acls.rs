// SPDX-License-Identifier: GPL-2.0

//! What an ACL of 50 entries adds to a cached open, for a user who does not own the file.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use rustix::fs::{open, setxattr, Mode, OFlags, XattrFlags};
use rustix::thread::{set_thread_gid, set_thread_groups, set_thread_uid, Gid, Uid};
use sagafs_core::acl::{Acl, Cell, Entry, Rights, Tag};
use sagafs_core::format::{AclKind, DEFAULT_CELL};

use crate::system::{run, timed};

const USER: u32 = 1000;
const MOST_TIMES: f64 = 1.1;
/// Short turns, so that whatever else the machine does falls on each file alike.
const TURNS: usize = 400;
const OPENS_IN_A_TURN: usize = 200;

/// A file, and the user and group that its ACL names last.
const CASES: [(&str, Option<[u32; 2]>); 4] = [
    ("none", None),
    ("user", Some([USER, 2000])),
    ("group", Some([2000, USER + 1])),
    ("other", Some([2000, 2000])),
];

/// All are of one length, so that only the ACL differs.
fn path_of(case: &str) -> String {
    format!("/mnt/{case:_<5}")
}

fn fifty_entries([user, group]: [u32; 2]) -> Result<Acl> {
    let named = (0..22).flat_map(|id| [Tag::User(id.into()), Tag::Group(id.into())]);
    let tags = [Tag::UserObj, Tag::GroupObj, Tag::OtherObj, Tag::MaskObj].into_iter().chain(named);
    let tags = tags.chain([Tag::User(user.into()), Tag::Group(group.into())]);
    let entries: Vec<_> = tags.map(|tag| Entry::new(tag, Rights::READ | Rights::CONTROL)).collect();
    Ok(Acl::new(Cell(DEFAULT_CELL), entries)?)
}

/// The median seconds of an open and a close, for each case.
fn measure() -> Result<[f64; CASES.len()]> {
    set_thread_groups(&[USER + 1, USER + 2, USER + 3].map(Gid::from_raw))?;
    set_thread_gid(Gid::from_raw(USER))?;
    set_thread_uid(Uid::from_raw(USER))?;
    let mut times = CASES.map(|_| Vec::new());
    for _ in 0..TURNS {
        for ((name, _), times) in CASES.iter().zip(&mut times) {
            let path = path_of(name);
            let once = |_| open(&path, OFlags::RDONLY, Mode::empty()).map(drop);
            times.push(timed(|| Ok((0..OPENS_IN_A_TURN).try_for_each(once)?))?.1);
        }
    }
    Ok(times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[TURNS / 2] / OPENS_IN_A_TURN as f64
    }))
}

pub fn run_all() -> Result<()> {
    run("mkfs.sagafs", &["-qf", "/dev/vda"])?;
    run("mount", &["-t", "sagafs", "/dev/vda", "/mnt"])?;
    for (name, last) in CASES {
        let path = path_of(name);
        fs::write(&path, "")?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o444))?;
        if let Some(last) = last {
            setxattr(
                &path,
                AclKind::Object.xattr(),
                fifty_entries(last)?.bytes(),
                XattrFlags::empty(),
            )?;
        }
    }
    let seconds = std::thread::spawn(measure).join().expect("measuring does not panic")?;
    println!(
        "A cached open and close, by the entry that admits the user (and times that with no ACL)"
    );
    for ((name, _), time) in CASES.iter().zip(seconds) {
        println!("{name:<6} {:6.2} µs ({:.3})", time * 1e6, time / seconds[0]);
    }
    let is_met = seconds.iter().all(|time| time / seconds[0] <= MOST_TIMES);
    println!("Target: at most {MOST_TIMES} times; {}", if is_met { "met" } else { "MISSED" });
    run("umount", &["/mnt"]).map(drop)
}
