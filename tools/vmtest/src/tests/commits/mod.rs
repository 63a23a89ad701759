// SPDX-License-Identifier: GPL-2.0

//! What `sagafs commit` does, and what a crash leaves of it.

pub mod checks;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{inotify, FileType, Mode, CWD};

use crate::harness::*;

pub const TESTS: &[Test] = &[
    case!(a_tree_is_merged_and_whiteouts_remove).sagafs_only(),
    case!(a_whiteout_spares_a_tree_that_cannot_be_removed).sagafs_only(),
    case!(a_new_directory_brings_its_data).sagafs_only(),
    case!(a_token_makes_a_repeat_do_nothing).sagafs_only(),
    case!(a_changed_target_stops_the_commit).sagafs_only(),
    case!(a_version_from_before_a_swap_stops_the_commit).sagafs_only(),
    case!(watchers_get_their_events).sagafs_only(),
    case!(commits_cross_other_changes).sagafs_only(),
    case!(a_thousand_files_survive_a_power_cut_together).sagafs_only(),
    case!(a_file_that_lost_a_write_is_not_committed).sagafs_only(),
    case!(ten_thousand_files_are_one_commit).sagafs_only(),
];

fn put(path: impl AsRef<Path>, text: &str) -> std::io::Result<()> {
    fs::create_dir_all(path.as_ref().parent().unwrap_or(Path::new(".")))?;
    fs::write(path, text)
}

fn whiteout(path: &str) -> Outcome {
    Ok(rustix::fs::mknodat(CWD, path, FileType::CharacterDevice, Mode::empty(), 0)?)
}

/// Each file below `top`, as `path=text`, in order.
fn tree(top: impl AsRef<Path>) -> Outcome<Vec<String>> {
    let mut found = Vec::new();
    for name in names(&top)? {
        let (path, name) = (top.as_ref().join(&name), name.to_string_lossy());
        match path.is_dir() {
            true => found.extend(tree(path)?.iter().map(|below| format!("{name}/{below}"))),
            false => found.push(format!("{name}={}", fs::read_to_string(path)?)),
        }
    }
    Ok(found)
}

fn a_tree_is_merged_and_whiteouts_remove(filesystem: &Filesystem) -> Outcome {
    for name in ["a", "kept", "same", "gone", "sub/b", "sub/kept", "old/deep/c"] {
        put(format!("live/{name}"), "old")?;
    }
    ["a", "added", "sub/b", "new/deep/d"]
        .iter()
        .try_for_each(|name| put(format!("live/.next/{name}"), "new"))?;
    fs::hard_link("live/same", "live/.next/same")?;
    ["gone", "old", "never", "new/never"]
        .iter()
        .try_for_each(|name| whiteout(&format!("live/.next/{name}")))?;
    let replaced = File::open("live/a")?;
    assert_errno(fs::metadata("live/added"), Errno::NOENT);

    let outcome = json("commit live/.next live");
    assert!(
        outcome["placed"] == 4 && outcome["removed"] == 2 && outcome["repeated"] == false,
        "{outcome}"
    );
    assert_eq!(replaced.metadata()?.nlink(), 0);
    assert_eq!(std::io::read_to_string(replaced)?, "old");
    filesystem.check_twice(|| {
        let expected = [
            "a=new",
            "added=new",
            "kept=old",
            "new/deep/d=new",
            "same=old",
            "sub/b=new",
            "sub/kept=old",
        ];
        assert_eq!(tree("live")?, expected);
        assert!(names("live/.next")?.is_empty());
        assert_eq!([fs::metadata("live")?.nlink(), fs::metadata("live/same")?.nlink()], [5, 1]);
        Ok(())
    })?;

    ["next/a", "next/sub"].iter().try_for_each(|name| put(name, "newer"))?;
    assert_refused("commit next live", "sub: a file and a directory");
    assert_refused("commit live live/sub", "lies in the staging");
    let other = create(filesystem, "other", "");
    assert_refused(&format!("commit next {}", other.0), "one mount");
    assert_refused("commit next /tmp", "not in a mounted sagafs");
    assert_file("live/a", b"new");
    Ok(())
}

fn a_whiteout_spares_a_tree_that_cannot_be_removed(_: &Filesystem) -> Outcome {
    const FILE: &str = "live/old/deep/file";
    put(FILE, "kept").and(fs::create_dir("next"))?;
    whiteout("next/old")?;
    sagafs(&format!("guard {FILE}"));
    assert_refused("commit next live", "deep/file: it is guarded");
    sagafs(&format!("guard --lift {FILE}"));
    run("chattr", &["+i", FILE]);
    assert_refused("commit next live", "deep/file: it is immutable");
    run("chattr", &["-i", FILE]);
    ["next", "live", "live/old"].iter().try_for_each(|path| chmod(path, 0o777))?;
    for (mode, cause) in [(0o755, "Permission denied"), (0o1777, "sticky")] {
        chmod("live/old/deep", mode)?;
        as_user(1000, || {
            assert_refused("commit next live", cause);
            Ok(())
        })?;
    }
    assert_eq!(tree("live")?, ["old/deep/file=kept"]);
    sagafs("commit next live");
    assert!(names("live")?.is_empty() && names("next")?.is_empty());
    Ok(())
}

fn a_new_directory_brings_its_data(filesystem: &Filesystem) -> Outcome {
    let (mapper, text) = (Mapper::insert(filesystem)?, "new".repeat(40_000));
    put("next/new/deep/file", &text).and(fs::create_dir("live"))?;
    sagafs("commit next live");
    mapper.fail("drop_writes");
    mapper.remove();
    filesystem.mount();
    assert_file("live/new/deep/file", text.as_bytes());
    Ok(())
}

fn a_token_makes_a_repeat_do_nothing(filesystem: &Filesystem) -> Outcome {
    let is_committed = || attempt("sagafs", &["token", "live", "one"]).status.success();
    put("next/file", "first").and(fs::create_dir("live")).and(chmod("live", 0o777))?;
    assert!(!is_committed());
    sagafs("commit next live --token one");
    put("next/file", "second")?;
    filesystem.remount();
    assert!(is_committed() && json("commit next live --token one")["repeated"] == true);
    assert_eq!([tree("live")?, tree("next")?], [["file=first"], ["file=second"]]);
    assert!(xattr_names("live")?.is_empty());
    as_user(1000, || {
        assert!(!is_committed());
        Ok(())
    })?;
    pipe("/mnt root", "/mnt copy");
    let copy = Mounted::new(filesystem, "copy");
    sagafs(&format!("token {}/live one", copy.0));
    sagafs("token live one --forget");
    sagafs("commit next live --token one");
    assert_file("live/file", b"second");
    Ok(())
}

fn a_changed_target_stops_the_commit(_: &Filesystem) -> Outcome {
    ["live/a", "live/b", "next/a", "next/b", "next/c"]
        .iter()
        .try_for_each(|name| put(name, name))?;
    let commit = |version: &str| {
        format!("commit next live --expect ./b={} --expect c=absent", version.trim())
    };
    let version = sagafs("data-version live/b");
    // The change is only in memory.
    std::os::unix::fs::FileExt::write_all_at(&open("live/b")?, b"L", 0)?;
    assert_refused(&commit(&version), "b: it is not as was expected");
    assert_refused("commit next live --expect a=absent", "a: it is not as was expected");
    assert_refused("commit next live --expect d=absent", "does not place");
    assert_eq!(tree("live")?, ["a=live/a", "b=Live/b"]);
    let version = sagafs("data-version live/b");
    chmod("live/b", 0o600)?;
    sagafs(&commit(&version));
    assert_eq!(tree("live")?, ["a=next/a", "b=next/b", "c=next/c"]);
    Ok(())
}

fn a_version_from_before_a_swap_stops_the_commit(filesystem: &Filesystem) -> Outcome {
    drop(create(filesystem, "site", ""));
    sagafs("clone /mnt site twin --writable");
    // The same changes bring both filesets to the same count.
    let [version, _] = ["site", "twin"].map(|name| {
        let mounted = Mounted::new(filesystem, name);
        synced(mounted.path("page"), name.as_bytes()).expect("cannot write the page");
        sagafs(&format!("data-version {}/page", mounted.0))
    });
    sagafs("swap /mnt site twin");
    let site = Mounted::new(filesystem, "site");
    put(site.path("next/page"), "new")?;
    let commit = format!("commit {0}/next {0} --expect page={1}", site.0, version.trim());
    assert_refused(&commit, "page: it is not as was expected");
    assert_file(site.path("page"), b"twin");
    Ok(())
}

fn watchers_get_their_events(_: &Filesystem) -> Outcome {
    use inotify::ReadFlags as Event;
    ["live/a", "live/b", "next/a", "next/guarded", "live/guarded"]
        .iter()
        .try_for_each(|name| put(name, ""))?;
    whiteout("next/b")?;
    sagafs("guard live/guarded");
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK)?;
    let wanted = inotify::WatchFlags::MOVE | inotify::WatchFlags::DELETE;
    let [next, live] =
        ["next", "live"].map(|name| inotify::add_watch(&watcher, name, wanted).expect("no watch"));
    let events = || {
        let mut buffer = [std::mem::MaybeUninit::uninit(); PAGE];
        let (mut reader, mut found) = (inotify::Reader::new(&watcher, &mut buffer), Vec::new());
        while let Ok(event) = reader.next() {
            found.push((event.wd(), event.events(), event.file_name().map(|it| it.to_bytes()[0])));
        }
        found
    };
    assert_refused("commit next live", "guarded: it is guarded");
    assert_eq!(events(), []);
    fs::rename("next/guarded", "elsewhere")?;
    events();
    sagafs("commit next live");
    let expected = [
        (next, Event::MOVED_FROM, b'a'),
        (live, Event::MOVED_TO, b'a'),
        (next, Event::DELETE, b'b'),
        (live, Event::DELETE, b'b'),
    ];
    assert_eq!(events(), expected.map(|(watch, event, name)| (watch, event, Some(name))));
    Ok(())
}

/// Others rename, unlink and read in the same directories. fsck and the debug kernel judge too.
fn commits_cross_other_changes(_: &Filesystem) -> Outcome {
    let paths = ["a/1", "a/2", "a/deep/3", "b/4", "5"];
    paths.iter().try_for_each(|path| put(format!("live/{path}"), "0"))?;
    let mut random = fastrand::Rng::with_seed(1);
    let meddle = || {
        let [from, to] = [(); 2].map(|()| format!("live/{}", paths[random.usize(..paths.len())]));
        assert!(!fs::read(&from)?.is_empty(), "a name stands for the old file or the new");
        fs::write("live/b/spare", "x")?;
        fs::rename("live/b/spare", to)?;
        fs::create_dir("live/a/deep/dir").and(fs::rename("live/a/deep/dir", "live/b/dir"))?;
        fs::remove_dir("live/b/dir")?;
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..20)));
        Ok(())
    };
    beside(meddle, || {
        let mut made = 0;
        for round in 0..30 {
            paths.iter().try_for_each(|path| put(format!("next/{path}"), &round.to_string()))?;
            let output = attempt("sagafs", &["commit", "next", "live"]);
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success() || said.contains("others keep changing"), "{said}");
            assert_eq!(tree("next")?.len(), if output.status.success() { 0 } else { paths.len() });
            made += usize::from(output.status.success());
        }
        assert!(made > 0);
        Ok(())
    })
}

/// Writes `count` files of `text`, a hundred to a directory.
fn fill_tree(top: &str, count: usize, text: &str) -> Outcome {
    (0..count / 100).try_for_each(|directory| fs::create_dir_all(format!("{top}/{directory}")))?;
    Ok((0..count)
        .try_for_each(|index| fs::write(format!("{top}/{}/{index}", index / 100), text))?)
}

fn a_thousand_files_survive_a_power_cut_together(filesystem: &Filesystem) -> Outcome {
    let text = |round: usize| round.to_string().repeat(3500);
    fill_tree("live", 1000, &text(0))?;
    let (mut last, mut outcomes) = (0, [0; 2]);
    // The power fails before the commit, when so much of it was written, and after it.
    for (round, written) in
        [Some(0), Some(MIB), Some(3 * MIB), Some(3900 * KIB), None].into_iter().enumerate()
    {
        let (round, mapper) = (round + 1, Mapper::insert(filesystem)?);
        fill_tree("next", 1000, &text(round))?;
        let bytes = || DiskCounters::of(filesystem.device).map_or(0, |now| now.bytes_written);
        let (before, token) = (bytes(), round.to_string());
        if written == Some(0) {
            mapper.fail("drop_writes");
        }
        std::thread::scope(|scope| {
            let commit = scope.spawn(|| sagafs(&format!("commit next live --token {token}")));
            while !commit.is_finished() && written.is_none_or(|written| bytes() < before + written)
            {
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            mapper.fail("drop_writes");
        });
        mapper.remove();
        filesystem.mount();

        let is_made = attempt("sagafs", &["token", "live", &token]).status.success();
        last = if is_made { round } else { last };
        outcomes[usize::from(is_made)] += 1;
        assert!(is_made || written.is_some(), "a commit that had returned is lost");
        let files = tree("live")?;
        assert!(
            files.len() == 1000
                && files.iter().all(|file| file.ends_with(&format!("={}", text(last))))
        );
    }
    println!("{outcomes:?} cuts left the old files and the new");
    assert!(outcomes[0] > 0);
    Ok(())
}

fn a_file_that_lost_a_write_is_not_committed(filesystem: &Filesystem) -> Outcome {
    let mapper = Mapper::insert(filesystem)?;
    let text = "new".repeat(40_000);
    ["live/file", "live/old/file", "next/file", "whole/new/file"]
        .iter()
        .try_for_each(|name| put(name, "old"))?;
    rustix::fs::sync();
    // Without a truncation, after which a close would write the data.
    for name in ["next/file", "whole/new/file"] {
        File::options().write(true).open(name)?.write_all(text.as_bytes())?;
    }
    mapper.fail("error_writes");
    for name in ["next/file", "whole/new/file"] {
        assert_errno(open(name)?.sync_all(), Errno::IO);
    }
    mapper.heal();
    drop_caches()?;
    fs::create_dir("whole/newer").and(fs::rename("whole/new/file", "whole/newer/file"))?;
    fs::remove_dir("whole/new")?;
    (0..2).for_each(|_| assert_refused("commit next live", "stage it anew"));
    assert_refused("commit whole live", "in the target first");
    assert_eq!(tree("live")?, ["file=old", "old/file=old"]);
    whiteout("next/old")?;
    fs::remove_file("next/file").and_then(|()| put("next/file", &text))?;
    sagafs("commit next live");
    mapper.remove();
    filesystem.mount();
    assert_eq!(tree("live")?, [format!("file={text}")]);
    Ok(())
}

fn ten_thousand_files_are_one_commit(_: &Filesystem) -> Outcome {
    fill_tree("next", 10_000, "")?;
    (0..100).try_for_each(|directory| fs::create_dir_all(format!("live/{directory}")))?;
    assert_eq!(json("commit next live")["placed"], 10_000);
    assert!(names("next")?.is_empty() && names("live/99")?.len() == 100);
    Ok(())
}
