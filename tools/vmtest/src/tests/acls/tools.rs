// SPDX-License-Identifier: GPL-2.0

//! `sagafs acl`, `sagafs as`, and the programs that copy ACLs.

use std::os::unix::fs::symlink;

use super::*;

pub const TESTS: &[Test] = &[
    case!(acls_are_set_shown_and_removed).sagafs_only(),
    case!(a_recursive_change_stays_in_its_tree).sagafs_only(),
    case!(the_commands_need_only_control).sagafs_only(),
    case!(a_command_runs_as_an_identity).sagafs_only().stock_kernel_only(),
    case!(the_spellings_of_setfacl_mean_the_same).sagafs_only().stock_kernel_only(),
    case!(cp_preserves_acls).sagafs_only().stock_kernel_only(),
    case!(tar_preserves_acls).sagafs_only().stock_kernel_only(),
    case!(rsync_preserves_acls).sagafs_only().stock_kernel_only(),
    case!(images_and_dumps_preserve_acls).sagafs_only().stock_kernel_only(),
];

pub(super) const FAR: &str = "22222222-2222-2222-2222-222222222222";
const AS_GUEST: &str = "setpriv --reuid 1001 --regid 1001 --clear-groups";

/// The output of a script, with single spaces between its words.
#[track_caller]
pub(super) fn shell(script: &str) -> String {
    run("sh", &["-ec", script]).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_refused(script: &str, words: &str) {
    let output = attempt("sh", &["-ec", script]);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && message.contains(words), "{script}: {message}");
}

fn acls_are_set_shown_and_removed(_: &Filesystem) -> Outcome {
    shell("umask 027; touch a b c; mkdir dir twin");
    assert_eq!(shell("sagafs acl get a"), "user_obj:rw-c-- group_obj:r----- other_obj:------");
    shell("sagafs acl set a user:1001:rwc group:root:x");
    let entries = "user_obj:rwc user:1001:rwc group_obj:r group:0:x other_obj:-";
    assert_acl("a", OBJECT, &format!("{entries} mask_obj:rwxc"))?;
    chmod("a", 0o640)?;
    assert!(shell("sagafs acl get a").contains("user:1001:rw-c-- #effective:r--c--"));
    assert_eq!(shell("sagafs acl get --json a | jq -r '.entries[2].effective'"), "r--c--");
    assert_eq!(
        shell("sagafs acl check a --user 1001"),
        "r--c-- user 1001: decided by user:1001:rw-c--, limited by mask_obj:r--c--"
    );

    shell("sagafs acl get a | sagafs acl set b --file -; sagafs acl copy a c");
    assert_refused("sagafs acl set b user:5:r user:6:q", "bad entry 'user:6:q'");
    assert_refused("sagafs acl set --io b user:5:r", "not a directory");
    assert_refused("sagafs acl get /proc", "not in a mounted sagafs");
    assert!(
        xattr("b", OBJECT)? == xattr("a", OBJECT)? && xattr("c", OBJECT)? == xattr("a", OBJECT)?
    );
    shell("sagafs acl remove b user:1001 group:0; sagafs acl remove c; sagafs acl remove c");
    assert_acl("b", OBJECT, "user_obj:rwc group_obj:r other_obj:- mask_obj:r")?;
    assert!(xattr_names("c")?.is_empty());

    shell("sagafs acl set --io dir user:5:r; sagafs acl set --ic twin user:5:r");
    shell("sagafs acl copy dir twin");
    assert_errno(xattr("twin", INITIAL_CONTAINER), Errno::NODATA);
    assert_acl(
        "twin",
        INITIAL_OBJECT,
        "user_obj:rwxc user:5:r group_obj:rx other_obj:- mask_obj:rx",
    )
}

fn a_recursive_change_stays_in_its_tree(_: &Filesystem) -> Outcome {
    let deep = format!("top/{}file", "d/".repeat(40));
    shell(&format!("mkdir -p outside $(dirname {deep}) top/bound; touch {deep}; mkfifo top/fifo"));
    symlink("../outside", "top/link")?;
    shell("unshare -m sh -ec 'mount --bind outside top/bound; sagafs acl set -R top user:5:r'");
    for path in ["top", "top/fifo", "top/d/d", &deep] {
        assert!(shell(&format!("sagafs acl get {path}")).contains("user:5:r-----"), "{path}");
    }
    assert!(xattr_names("outside")?.is_empty() && xattr_names("top/bound")?.is_empty());

    // Only the last object to be visited has no room for another entry.
    shell("sagafs acl set top $(seq -f user:%g:r 100 436)");
    assert_refused("sagafs acl set -R top user:6:r", "at most 8188 bytes");
    assert!(!shell("sagafs acl get top/fifo").contains("user:6:"));
    shell("sagafs acl remove -R --only directories top");
    assert!(xattr_names("top/d")?.is_empty() && !xattr_names(&deep)?.is_empty());
    Ok(())
}

fn the_commands_need_only_control(_: &Filesystem) -> Outcome {
    shell("mkdir dir; touch dir/a dir/b");
    guard("dir/a", "")?;
    guard("dir/b", "user:1001:c")?;
    assert_refused(
        &format!("{AS_GUEST} sagafs acl set -R dir user:5:r"),
        "dir/a: that needs the control",
    );
    assert_acl("dir/a", OBJECT, BASE)?;
    assert!(shell(&format!("{AS_GUEST} sagafs acl get dir/b")).contains("user:5:r-----"));
    assert_refused(&format!("{AS_GUEST} sagafs as --unauthenticated -- true"), "needs root");

    shell("mount -o remount,admingid=9 .");
    let check = "sagafs acl check dir/a --user 6 --group 9 --json | jq -r .rights";
    assert_eq!(shell(&format!("{AS_GUEST} {check}")), "---c--");
    Ok(())
}

fn a_command_runs_as_an_identity(_: &Filesystem) -> Outcome {
    let stranger = format!("sagafs as --cell {FAR} --principal 7 --group 20 --");
    let uid = shell(&format!("{stranger} id -u"));
    assert_eq!(shell(&format!("{stranger} id -G")), uid);
    assert_ne!(shell(&format!("sagafs as --cell {FAR} --principal 7 -- id -u")), uid);
    let status = shell(&format!("{stranger} grep -E '^(Cap|NoNewPrivs)' /proc/self/status"));
    assert!(
        status.matches(": 0000000000000000").count() == 5 && status.ends_with(": 1"),
        "{status}"
    );

    shell("mkdir inbox; echo text > file; chmod 600 file; sagafs acl set . any_other:rx");
    assert_refused(&format!("{stranger} touch inbox/new"), "Permission denied");
    shell(&format!("sagafs acl set inbox foreign_group:{FAR}/20:wxi"));
    shell(&format!("{stranger} sh -ec 'touch inbox/new; sagafs acl set inbox/new user:5:r'"));
    assert_access(5, true, || fs::read("inbox/new").map(drop))?;
    assert_refused("sagafs acl copy file inbox/new", "must stay the default cell");
    shell("sagafs acl remove inbox/new");
    assert_access(5, false, || fs::read("inbox/new").map(drop))?;
    shell(&format!("{stranger} chmod 600 inbox/new"));

    shell("sagafs acl set file user:5:r user_delegate:6:r");
    assert_eq!(shell("sagafs as --principal 6 --for 5 -- cat file"), "text");
    for who in ["--principal 6", "--principal 5 --for 6", "--unauthenticated"] {
        assert_refused(&format!("sagafs as {who} -- cat file"), "Permission denied");
        assert!(shell(&format!("sagafs acl check file {who}")).starts_with("------"));
    }
    Ok(())
}

fn the_spellings_of_setfacl_mean_the_same(_: &Filesystem) -> Outcome {
    for top in ["theirs", "ours"] {
        fs::create_dir_all(format!("{top}/sub"))?;
        fs::write(format!("{top}/document"), "")?;
        fs::write(format!("{top}/program"), "")?;
        chmod(format!("{top}/program"), 0o744)?;
    }
    let describe = |top: &str| {
        let described = ["", "sub", "document", "program"].map(|name| {
            let path = format!("{top}/{name}");
            let values = ["system.posix_acl_access", "system.posix_acl_default"]
                .map(|it| xattr(&path, it).ok());
            (mode(&path).unwrap(), xattr_names(&path).unwrap(), values)
        });
        assert!(
            described.iter().flat_map(|it| &it.1).all(|name| name.contains("posix")),
            "{described:?}"
        );
        described
    };
    for (setfacl, sagafs, entries) in [
        ("-R -n -m", "set -R -n", "g:7:rwx"),
        ("-R -m", "set -R", "g:7:r,u:1001:rwX,o::-,d:u:1001:rwX"),
        ("-R -m", "set -R", "user::7,g::r-X,group:8:6,m:rx"),
        ("-d -m", "set -d", "g:9:5,other:X"),
        ("-R -x", "remove -R", "u:1001:,default:user:1001"),
        ("-k", "remove -d", ""),
    ] {
        shell(&format!("setfacl {setfacl} {entries} theirs; sagafs acl {sagafs} ours {entries}"));
        assert_eq!(describe("ours"), describe("theirs"), "{sagafs} {entries}");
    }
    shell("getfacl theirs | sagafs acl set ours/sub --file -; sagafs acl set ours user:5:rwx---");
    assert_eq!(
        xattr("ours/sub", "system.posix_acl_access")?,
        xattr("theirs", "system.posix_acl_access")?
    );
    assert_access(5, false, || fs::write("ours/new", ""))?;
    assert_refused("sagafs acl set -m u:5:r ours", "sagafs acl set PATH ENTRY...");
    assert_refused("sagafs acl -b ours", "sagafs acl remove PATH");
    assert_refused("sagafs acl set u:5:r ours", "the path comes first");
    assert_refused("sagafs acl set --io ours d:u:5:r", "leave out its prefix");
    Ok(())
}

/// Runs one of the guide's commands, which copies `from` to `to`.
fn assert_preserved(command: &str) -> Outcome {
    shell(&format!(
        "mkdir -p from/box from/drop from/shared; touch from/plain from/masked from/odd
        sagafs acl set . any_other:x
        sagafs acl set from any_other:x
        sagafs acl set from/box group:7:wxi user:5:rwxd foreign_other:{FAR}:wxi
        sagafs acl set from/drop other_obj:wxi
        sagafs acl set from/shared user:5:rwxcid
        sagafs acl set --io from/shared user:5:rwc any_other:r
        sagafs acl set --ic from/shared user:5:rwxi group:7:rx
        sagafs acl set from/masked user:5:rwc mask_obj:rc
        sagafs acl set from/odd user_delegate:5:- foreign_user:{FAR}/7:r
        sagafs as --cell {FAR} --principal 7 --group 20 -- touch from/box/foreign
        touch from/shared/inherited from/shared/bare
        sagafs acl remove from/shared/bare
        sagafs acl set from/drop user:6:rx
        mkdir from/posix; setfacl -m u:5:rwx,d:g:7:rx from/posix; touch from/posix/inherited"
    ));
    let output = attempt("sh", &["-ec", command]);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let describe = |path: &str| -> io::Result<_> {
        let status = fs::metadata(path)?;
        let acls = [OBJECT, INITIAL_OBJECT, INITIAL_CONTAINER].map(|it| sorted_acl(path, it));
        Ok((status.uid(), status.gid(), status.mode(), acls))
    };
    let mut changed = Vec::new();
    for path in shell("cd from; find .").split(' ') {
        if describe(&format!("from/{path}"))? != describe(&format!("to/{path}"))? {
            changed.push(format!("{path}: {}", shell(&format!("sagafs acl get to/{path}"))));
        }
    }
    assert!(changed.is_empty(), "{changed:#?}");
    Ok(())
}

fn cp_preserves_acls(_: &Filesystem) -> Outcome {
    assert_preserved("cp -a from to")
}

fn tar_preserves_acls(_: &Filesystem) -> Outcome {
    assert_preserved(
        "tar --acls --xattrs --xattrs-include='system.dfs_acl*' -C from -cf saved.tar .
        mkdir to
        tar --acls --xattrs --xattrs-include='system.dfs_acl*' -C to -xpf saved.tar",
    )
}

fn rsync_preserves_acls(_: &Filesystem) -> Outcome {
    assert_preserved("rsync -aAX from/ to/")
}

fn images_and_dumps_preserve_acls(_: &Filesystem) -> Outcome {
    assert_preserved(
        "mkfs.sagafs -q --from from image 64M
        sagafs dump image root -o dump
        sagafs restore image copy -i dump
        sagafs extract image copy / to",
    )
}
