//! The flags that chattr sets, through `mkfs --from`, `ls`, `diff` and `extract`.

use crate::harness::*;
use rustix::fs::{ioctl_getflags, ioctl_setflags, IFlags};
use sagafs_core::format::FileFlags;
use sagafs_core::Attributes;
use serde_json::json;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

const KEPT: IFlags =
    IFlags::IMMUTABLE.union(IFlags::APPEND).union(IFlags::NODUMP).union(IFlags::NOATIME);

/// Replaces a file's flags, and returns the old ones. It gives nothing if that is refused.
fn replace(lab: &Lab, name: &str, new: IFlags) -> Option<IFlags> {
    let file = File::open(lab.path(name)).unwrap();
    let old = ioctl_getflags(&file).ok()?;
    ioctl_setflags(&file, (old - KEPT) | new).ok().map(|()| old & KEPT)
}

/// Those of `flags` that this user can set in the lab. A container's root may not be able to set all.
fn possible(lab: &Lab, flags: IFlags) -> IFlags {
    lab.write("trial", b"");
    let works = |&flag: &IFlags| {
        replace(lab, "trial", flag).and(replace(lab, "trial", IFlags::empty())) == Some(flag)
    };
    flags.iter().filter(works).collect()
}

fn flagged() -> Lab {
    let lab = Lab::new();
    lab.write("src/dir/fixed", b"data");
    lab.write("src/plain", b"");
    fs::hard_link(lab.path("src/dir/fixed"), lab.path("src/second")).unwrap();
    lab.ok("mkfs --from src img 64M");
    lab.ok("clone img root");
    lab.change(|root| {
        let fixed = FileFlags::IMMUTABLE.with(FileFlags::NO_DUMP);
        for (path, flags) in
            [("second", fixed), ("dir", FileFlags::APPEND.with(FileFlags::NO_ATIME))]
        {
            let attributes = Attributes { flags: Some(flags), ..Default::default() };
            root.set_attributes(vnode(root, path), &attributes).unwrap();
        }
    });
    lab
}

#[test]
fn ls_and_diff_show_them() {
    let lab = flagged();
    let listing = lab.ok("ls -l img root");
    let shown: Vec<_> = listing.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!(shown, ["-a-A--", "------", "i-d---"]);
    assert!(!lab.ok("ls -l img root.backup").contains(" ------ "));
    assert_eq!(lab.json("ls img root second")[0]["flags"], json!(["immutable", "nodump"]));
    assert_eq!(lab.ok("diff img root.backup root").matches("M /").count(), 2);
}

#[test]
fn extract_sets_them_last_and_mkfs_takes_them_back() {
    let lab = flagged();
    let wanted =
        [IFlags::APPEND | IFlags::NOATIME, IFlags::empty(), IFlags::IMMUTABLE | IFlags::NODUMP];
    let (extracted, made) =
        (lab.run("extract img root / copy"), lab.run("mkfs --from copy again 64M"));
    // Clearing them lets the lab be removed.
    let found = ["dir", "plain", "second"].map(|name| {
        replace(&lab, &format!("copy/{name}"), IFlags::empty()).unwrap_or(IFlags::empty())
    });
    assert_eq!(
        failure(&extracted, 0).contains("leaving out the flags"),
        possible(&lab, KEPT) != KEPT
    );
    assert_eq!(found, wanted.map(|flags| possible(&lab, flags)));
    assert_eq!(lab.path("copy/second").metadata().unwrap().nlink(), 2);

    failure(&made, 0);
    let listed = lab.json("ls again root");
    for (index, flags) in found.iter().enumerate() {
        let names: Vec<_> = flags.iter_names().map(|(name, _)| name.to_lowercase()).collect();
        assert_eq!(listed[index]["flags"], json!(names));
    }
}

#[test]
fn extract_without_root_keeps_the_others_and_says_so() {
    let lab = flagged();
    let said = failure(&lab.run_unprivileged("extract img root / copy"), 0);
    assert!(said.contains("leaving out the flags"), "{said}");
    let found = replace(&lab, "copy/second", IFlags::empty()).unwrap_or(IFlags::empty());
    assert_eq!(found, possible(&lab, IFlags::NODUMP));
}
