// SPDX-License-Identifier: GPL-2.0

//! The manual's recipes, copied with each of the usual programs.

use std::collections::BTreeSet;

use super::tools::{shell, FAR};
use super::*;

pub const TESTS: &[Test] = &[
    case!(only_what_posix_cannot_express_is_listed_as_dfs).sagafs_only(),
    case!(each_recipe_survives_each_program).sagafs_only().stock_kernel_only(),
    case!(rsync_brings_a_copy_up_to_date).sagafs_only().stock_kernel_only(),
];

const MANUAL: &str = include_str!("../../../../../Documentation/acls.rst");
const BUNDLE: &str = "trusted.sagafs.acls";
/// A member of each recipe's group, or the user that it names.
const INSIDER: u32 = 1001;
const STRANGER: u32 = 1002;

/// The commands of each recipe in the manual's first section, and whether POSIX can express it.
fn recipes() -> Vec<(String, bool)> {
    let section = MANUAL.split_once("Rights and entries").expect("no such heading").0;
    let (posix, beyond) = section.split_once("Beyond POSIX\n---").expect("no such heading");
    let blocks = |text: &'static str| text.split("\n\n").filter(|block| block.starts_with("  "));
    let all = blocks(posix).map(|it| (it, true)).chain(blocks(beyond).map(|it| (it, false)));
    let commands = |block: &str| {
        let lines: Vec<_> = block.lines().filter(|line| !line.contains("sagafs as ")).collect();
        let names = ["staff", "students", "janitor", "bob", "alice"];
        let text = lines.join("\n").replace("$CELL", FAR).replace("printer", "9");
        names.iter().fold(text, |text, name| text.replace(name, &INSIDER.to_string()))
    };
    all.map(|(block, is_posix)| (commands(block), is_posix)).collect()
}

/// Makes what the recipes work on. Only root has any right to it.
fn furnish(top: &str) -> Outcome {
    for directory in ["inbox", "spool", "project"] {
        fs::create_dir_all(format!("{top}/{directory}"))?;
        chmod(format!("{top}/{directory}"), 0o700)?;
    }
    for file in ["inbox/old", "spool/old", "project/old", "report"] {
        fs::write(format!("{top}/{file}"), "")?;
        chmod(format!("{top}/{file}"), 0o600)?;
    }
    Ok(())
}

/// Tries all that the users might do under `top`, and lists what worked. It changes the tree.
fn abilities(top: &str) -> Outcome<BTreeSet<String>> {
    use rustix::fs::{accessat, Access, AtFlags, CWD};
    fs::create_dir(format!("{top}/project/later"))?;
    fs::write(format!("{top}/project/later/old"), "")?;
    let mut allowed = BTreeSet::new();
    for user in [STRANGER, INSIDER] {
        as_user(user, || {
            let mut note = |what: &str, name: &str, worked: bool| {
                allowed.extend(worked.then(|| format!("{user} may {what} {name}")))
            };
            let directories = ["inbox", "spool", "project", "project/later"];
            for name in
                directories.into_iter().chain(["report", "project/old", "project/later/old"])
            {
                let path = format!("{top}/{name}");
                for (what, access) in [("read", Access::READ_OK), ("execute", Access::EXEC_OK)] {
                    note(what, name, accessat(CWD, &path, access, AtFlags::empty()).is_ok());
                }
                note("write", name, fs::File::options().write(true).open(&path).is_ok());
                note("control", name, mode(&path).and_then(|bits| chmod(&path, bits)).is_ok());
            }
            for name in directories {
                let own = format!("{top}/{name}/{user}");
                note("add to", name, fs::write(&own, "").is_ok());
                note("remove their own from", name, fs::remove_file(own).is_ok());
                note("remove from", name, fs::remove_file(format!("{top}/{name}/old")).is_ok());
            }
            Ok(())
        })?;
    }
    Ok(allowed)
}

fn each_recipe_survives_each_program(_: &Filesystem) -> Outcome {
    let mut recipes = recipes();
    assert_eq!(recipes.iter().filter(|(_, is_posix)| *is_posix).count(), 2);
    assert!(recipes.len() >= 8);
    for (number, (commands, _)) in recipes.iter_mut().enumerate() {
        furnish(&format!("from/{number}"))?;
        *commands = format!("cd /mnt/from/{number}\n{commands}\n");
    }
    shell(&recipes.iter().map(|(commands, _)| &**commands).collect::<String>());
    shell("mkdir foreign; mount -t tmpfs none foreign");
    let programs = [
        ("cp -rp from TO", false),
        ("cp -a from TO", true),
        ("rsync -aAX from/ TO", true),
        ("mkdir TO; tar --acls -C from -c . | tar --acls -C TO -xp", false),
    ];
    let mut copies = Vec::new();
    for (number, (command, is_whole)) in programs.into_iter().enumerate() {
        for (to, is_whole) in
            [(format!("to{number}"), is_whole), (format!("foreign/{number}"), false)]
        {
            assert_eq!(shell(&format!("exec 2>&1; {}", command.replace("TO", &to))), "");
            copies.push((to, is_whole));
        }
    }
    for (number, (commands, is_posix)) in recipes.iter().enumerate() {
        let report = |top: &str| sorted_acl(&format!("{top}/{number}/report"), OBJECT);
        let original = abilities(&format!("from/{number}"))?;
        assert!(!original.is_empty() || commands.contains("foreign_user"), "{commands}");
        // All that POSIX cannot say of any recipe: control, and adding or removing without the other.
        let is_beyond = |what: &str| {
            !is_posix
                && !commands.contains("--io")
                && ["control", "add", "remove"].iter().any(|it| what.contains(it))
        };
        for (to, is_whole) in &copies {
            let copied = abilities(&format!("{to}/{number}"))?;
            assert!(copied.is_subset(&original), "{to}: {commands}{copied:#?}");
            let lost: Vec<_> =
                original.difference(&copied).filter(|it| *is_whole || !is_beyond(it)).collect();
            assert!(lost.is_empty(), "{to}: {commands}{lost:#?}");
            assert!(!is_whole || report(to) == report("from"), "{to}: {commands}");
        }
    }
    shell("umount foreign");
    Ok(())
}

fn only_what_posix_cannot_express_is_listed_as_dfs(_: &Filesystem) -> Outcome {
    let [access, default] = ["system.posix_acl_access", "system.posix_acl_default"];
    fs::create_dir("dir")?;
    guard("dir", "user:5:rwxid")?;
    assert_eq!(xattr_names("dir")?, [access]);
    assert_acl("dir", OBJECT, &format!("{BASE} user:5:rwxid"))?;
    assert_errno(xattr("dir", BUNDLE), Errno::NODATA);
    set("dir", INITIAL_CONTAINER, &format!("{BASE} user:5:rwxid"))?;
    assert_eq!(xattr_names("dir")?, [INITIAL_CONTAINER, access, default, BUNDLE]);
    set("dir", INITIAL_OBJECT, &format!("{BASE} user:5:rwx"))?;
    assert_eq!(xattr_names("dir")?, [access, default]);
    guard("dir", "user:5:wxi")?;
    assert_eq!(xattr_names("dir")?, [OBJECT, access, default, BUNDLE]);

    let (bundle, flags) = (xattr("dir", BUNDLE)?, XattrFlags::empty());
    fs::write("file", "")?;
    assert_errno(setxattr("file", BUNDLE, &bundle, flags), Errno::OPNOTSUPP);
    assert_errno(setxattr("dir", BUNDLE, &bundle[1..], flags), Errno::INVAL);
    assert!(xattr_names("file")?.is_empty() && xattr("dir", BUNDLE)? == bundle);
    as_user(OWNER, || {
        assert_eq!(xattr_names("dir")?, [OBJECT, access, default]);
        assert_errno(setxattr("dir", BUNDLE, &bundle, flags), Errno::PERM);
        Ok(())
    })
}

fn rsync_brings_a_copy_up_to_date(_: &Filesystem) -> Outcome {
    let steps = [
        "mkdir -p from/dir; sagafs acl set from/dir user:5:rxc group:7:rwx other_obj:wxi
        sagafs acl set --io from user:6:rc; mkdir from/dir/plain",
        "sagafs acl set from/dir user:5:rx other_obj:x; sagafs acl set -d from/dir u:5:rX
        touch from/file; sagafs acl remove from/file user:6; sagafs acl set from/file user:8:r",
    ];
    for step in steps {
        shell(&format!("{step}; rsync -aAX from/ to"));
        for path in shell("cd from; find .").split(' ') {
            let describe = |top| {
                let path = format!("{top}/{path}");
                (
                    mode(&path).unwrap(),
                    [OBJECT, INITIAL_OBJECT, INITIAL_CONTAINER].map(|it| sorted_acl(&path, it)),
                )
            };
            assert_eq!(describe("to"), describe("from"), "{path} after {step}");
        }
    }
    Ok(())
}
