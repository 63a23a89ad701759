// SPDX-License-Identifier: GPL-2.0

//! The worked examples of the specification's appendix A, in which ashok is [`GUEST`], and storage.

use rustix::fs::removexattr;

use super::*;

pub const TESTS: &[Test] = &[
    case!(examples_1_to_9_keep_the_mode_and_the_acl_in_step).sagafs_only(),
    case!(examples_10_to_12_use_the_umask_or_the_initial_acl).sagafs_only(),
    case!(directories_hand_down_both_initial_acls).sagafs_only(),
    case!(acls_are_kept_byte_for_byte_and_once).sagafs_only(),
    case!(bad_acls_change_nothing).sagafs_only(),
];

fn examples_1_to_9_keep_the_mode_and_the_acl_in_step(_: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    chown("file", Some(OWNER), Some(50))?;
    // Each step sets either the mode or one entry, and the other side must follow.
    let steps = [
        ("", 0o644, "user_obj:rwc group_obj:r other_obj:r"),
        ("", 0o645, "user_obj:rwc group_obj:r other_obj:rx"),
        ("", 0o665, "user_obj:rwc group_obj:rw other_obj:rx"),
        ("user_obj:rwxc", 0o765, "user_obj:rwxc group_obj:rw other_obj:rx"),
        ("group_obj:rwx", 0o775, "user_obj:rwxc group_obj:rwx other_obj:rx"),
        ("user:1001:r", 0o775, "mask_obj:rwx user_obj:rwxc user:1001:r group_obj:rwx other_obj:rx"),
        ("", 0o765, "mask_obj:rw user_obj:rwxc user:1001:r group_obj:rwx other_obj:rx"),
        ("mask_obj:r", 0o745, "mask_obj:r user_obj:rwxc user:1001:r group_obj:rwx other_obj:rx"),
        ("group_obj:-", 0o745, "mask_obj:r user_obj:rwxc user:1001:r group_obj:- other_obj:rx"),
    ];
    let group_may = ["r", "r", "rw", "rw", "rwx", "rwx", "rw", "r", ""];
    for ((entry, bits, acl), letters) in steps.into_iter().zip(group_may) {
        match entry {
            "" => chmod("file", bits)?,
            _ => drop(run("sagafs", &["acl", "set", "file", entry])),
        }
        let shown = run("sagafs", &["acl", "get", "file"]);
        let shown = entries(
            &shown
                .lines()
                .filter_map(|line| line.split_whitespace().next())
                .collect::<Vec<_>>()
                .join(" "),
        );
        assert!(
            shown.len() == entries(acl).len() && entries(acl).iter().all(|it| shown.contains(it))
        );
        assert_eq!(mode("file")?, bits);
        assert_acl("file", OBJECT, acl)?;
        use rustix::fs::{access, Access};
        for (letter, right) in
            [('r', Access::READ_OK), ('w', Access::WRITE_OK), ('x', Access::EXEC_OK)]
        {
            assert_access(50, letters.contains(letter), || Ok(access("file", right)?))?;
        }
    }
    Ok(())
}

fn examples_10_to_12_use_the_umask_or_the_initial_acl(filesystem: &Filesystem) -> Outcome {
    rustix::process::umask(0o77.into());
    fs::write("ten", "")?;
    set(".", INITIAL_OBJECT, "mask_obj:rwx user_obj:rwxc user:1001:rwx group_obj:rw other_obj:r")?;
    fs::write("eleven", "")?;
    set(".", INITIAL_OBJECT, "user_obj:rwxc group_obj:rx other_obj:-")?;
    fs::write("twelve", "")?;
    filesystem.check_twice(|| {
        assert_eq!([mode("ten")?, mode("eleven")?, mode("twelve")?], [0o600, 0o664, 0o640]);
        assert_acl("ten", OBJECT, "user_obj:rwc group_obj:- other_obj:-")?;
        assert_acl(
            "eleven",
            OBJECT,
            "mask_obj:rw user_obj:rwc user:1001:rwx group_obj:rw other_obj:r",
        )?;
        assert_acl("twelve", OBJECT, "user_obj:rwc group_obj:r other_obj:-")?;
        assert_access(GUEST, true, || fs::write("eleven", ""))
    })
}

fn directories_hand_down_both_initial_acls(filesystem: &Filesystem) -> Outcome {
    let (files, directories) = (format!("{BASE} user:1001:r"), format!("{BASE} user:1001:rwxi"));
    set(".", INITIAL_OBJECT, &files)?;
    set(".", INITIAL_CONTAINER, &directories)?;
    fs::create_dir_all("a/b")?;
    std::os::unix::fs::symlink("b", "a/link")?;
    rustix::fs::mknodat(rustix::fs::CWD, "a/fifo", rustix::fs::FileType::Fifo, 0o660.into(), 0)?;
    filesystem.check_twice(|| {
        assert_acl("a/b", OBJECT, &directories)?;
        assert_acl("a/b", INITIAL_OBJECT, &files)?;
        assert_acl("a/b", INITIAL_CONTAINER, &directories)?;
        assert_acl(
            "a/fifo",
            OBJECT,
            "user_obj:rwcid group_obj:- other_obj:- mask_obj:rwcid user:1001:r",
        )?;
        assert!(mode("a/link")? == 0o777 && xattr_names("a/link")?.is_empty());
        Ok(())
    })
}

fn acls_are_kept_byte_for_byte_and_once(filesystem: &Filesystem) -> Outcome {
    let users: String = (0..338).map(|id| format!(" user:{}:r", 2000 - id)).collect();
    let largest = encoded(HOME, &format!("{BASE} any_other:r{users}"));
    assert_eq!(largest.len(), 8188);
    let visible = || -> Outcome<u64> {
        let info: serde_json::Value =
            serde_json::from_str(&run("sagafs", &["info", "--json", ".", "root"]))?;
        Ok(info["visible"].as_u64().ok_or("no usage")?)
    };
    let names: Vec<_> = (0..100).map(|number| number.to_string()).collect();
    names.iter().try_for_each(|name| fs::write(name, ""))?;
    let before = visible()?;
    names.iter().try_for_each(|name| setxattr(name, OBJECT, &largest, XattrFlags::CREATE))?;
    assert!(visible()? - before < 2 * 8188);
    filesystem.check_twice(|| {
        assert_bytes(&xattr("99", OBJECT)?, &largest);
        Ok(())
    })?;
    names.iter().try_for_each(|name| removexattr(name, OBJECT))?;
    // The group does not get what only the mask had.
    assert_eq!((visible()?, mode("0")?), (before, 0o700));
    Ok(())
}

fn bad_acls_change_nothing(_: &Filesystem) -> Outcome {
    fs::write("file", "")?;
    guard("file", "user:1001:r")?;
    let (good, mut log) = (xattr("file", OBJECT)?, KernelLog::from_now()?);
    let mut no_control = good.clone();
    no_control[39] &= !8;
    for bad in [&no_control[..], &good[..good.len() - 1], &good[4..], &[], &[0; 8189]] {
        assert_errno(setxattr("file", OBJECT, bad, XattrFlags::empty()), Errno::INVAL);
    }
    log.assert_has("an ACL was refused");
    assert_errno(setxattr("file", OBJECT, &good, XattrFlags::CREATE), Errno::EXIST);
    assert_errno(setxattr("file", INITIAL_OBJECT, &good, XattrFlags::empty()), Errno::OPNOTSUPP);
    assert_errno(removexattr(".", OBJECT), Errno::NODATA);
    assert_bytes(&xattr("file", OBJECT)?, &good);
    Ok(())
}
