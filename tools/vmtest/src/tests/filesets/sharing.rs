// SPDX-License-Identifier: GPL-2.0

//! Filesets mount and stack as the subvolumes of other filesystems do.

use super::*;
use crate::harness::ioctls::uuid;

pub const TESTS: &[Test] = &[
    case!(read_only_and_writable_at_once).sagafs_only(),
    case!(a_uuid_stays_with_its_name).sagafs_only(),
];

fn read_only_and_writable_at_once(filesystem: &Filesystem) -> Outcome {
    sagafs("create . alice");
    let [reader, writer] = ["/tmp/reader", "/tmp/writer"];
    [reader, writer].into_iter().try_for_each(fs::create_dir_all)?;
    let can_write =
        || [reader, writer].map(|point| fs::write(format!("{point}/file"), "data").is_ok());
    for old_api in ["always", "never"] {
        let setting = format!("LIBMOUNT_FORCE_MOUNT2={old_api}");
        let mount = |words: &[&str]| drop(run("env", &[&[&*setting, "mount"], words].concat()));
        for order in [[("ro", reader), ("rw", writer)], [("rw", writer), ("ro", reader)]] {
            for (mode, point) in order {
                let options = format!("-o{mode},fileset=alice");
                mount(&["-t", "sagafs", &options, filesystem.device, point]);
            }
            assert_eq!(can_write(), [false, true]);
            assert_file(format!("{reader}/file"), b"data");
            mount(&["-oremount,ro", writer]);
            assert_eq!(can_write(), [false, false]);
            mount(&["-oremount,rw", writer]);
            assert_eq!(can_write(), [false, true]);
            mount(&["-oremount,rw", reader]);
            mount(&["-oremount,bind,ro", writer]);
            assert_eq!(can_write(), [true, false]);
            run("umount", &[reader, writer]);
        }
    }
    Ok(())
}

fn a_uuid_stays_with_its_name(filesystem: &Filesystem) -> Outcome {
    let uuid_in = |filesystem, name| -> Outcome<_> {
        Ok(uuid(&fs::File::open(&Mounted::new(filesystem, name).0)?)?)
    };
    let uuid_of = |name| uuid_in(filesystem, name);
    for command in ["create . alice", "create . bob", "clone . alice", "clone . root"] {
        sagafs(command);
    }
    let names = ["alice", "alice.backup", "bob", "root", "root.backup"];
    let uuids = names.into_iter().map(uuid_of).collect::<Outcome<Vec<_>>>()?;
    assert_eq!(uuids.iter().collect::<std::collections::HashSet<_>>().len(), names.len());

    for command in ["clone . alice", "rollback . alice alice.backup --keep-as kept"] {
        sagafs(command);
    }
    filesystem.unmount();
    run("fsck.sagafs", &["-y", "-f", filesystem.device]);
    filesystem.mount();
    assert_eq!(names.into_iter().map(uuid_of).collect::<Outcome<Vec<_>>>()?, uuids);
    sagafs("rename . bob robert");
    assert_eq!(uuid_of("robert")?, uuids[2]);

    let other = Second::mounted()?;
    let target = &other.0.as_ref().ok_or("not mounted")?.0;
    pipe(". robert", &format!("{target} copy"));
    assert_ne!(uuid_in(&Second::FILESYSTEM, "copy")?, uuids[2]);
    sagafs(&format!("move {MOUNT_POINT} robert {target}"));
    assert_eq!(uuid_in(&Second::FILESYSTEM, "robert")?, uuids[2]);
    Ok(())
}
