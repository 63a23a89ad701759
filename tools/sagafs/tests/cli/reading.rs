//! status, list, ls and cat.

use crate::harness::*;
use sagafs_core::format::Superblock;
use sagafs_testkit::RegistryExt;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

#[test]
fn status_and_list_count_what_is_stored() {
    let lab = Lab::with(&[("dir/file", &pattern("file", 8 * MIB))]);
    lab.fileset().aggregate().registry.create_fileset(b"home", OWNER).unwrap();
    let status = lab.json("status img");
    let number = |pointer: &str| status.pointer(pointer).unwrap().as_u64().unwrap() as usize;
    assert_eq!(number("/written/user"), 8 * MIB);
    assert!((8 * MIB..9 * MIB).contains(&number("/space/used")));
    assert_eq!(number("/space/used") + number("/space/free"), number("/space/capacity"));
    assert!((7..=8).contains(&number("/segments/histogram/9")));
    assert!((1.0..1.1).contains(&status["write_amplification"].as_f64().unwrap()));
    assert!(lab.ok("status img").contains("0 read, 0 write, 0 checksum"));

    let list = lab.json("list img");
    assert_eq!([&list[0]["name"], &list[1]["name"]], ["home", "root"]);
    // Three vnodes, and the names "dir" and "file".
    let charged = 3 * 256 + (32 + 2 * 3) + (32 + 2 * 4);
    assert_eq!([&list[1]["files"], &list[1]["visible"]], [3, 8 * MIB + charged]);
    let table = lab.ok("list img");
    let columns: Vec<_> = table
        .lines()
        .map(|line| line.find("read-write").or(line.find("TYPE")).zip(Some(line.len())))
        .collect();
    assert_eq!(columns, [columns[0]; 3], "{table}");
}

#[test]
fn what_the_last_checkpoint_wrote_is_counted() {
    let lab = Lab::new();
    (0..200).for_each(|index| lab.write(&format!("src/{index}"), &[1; 1000]));
    lab.ok("mkfs --from src img 64M");
    assert!(lab.json("status img")["write_amplification"].as_f64().unwrap() > 1.0);
}

#[test]
fn readers_recover_in_memory_and_write_nothing() {
    let lab = Lab::with(&[]);
    let fileset = lab.fileset();
    create(&fileset, "synced", b"in a commit record");
    fileset.aggregate().checkpoints.commit().unwrap();
    let before = lab.fingerprint();
    let output = lab.run("cat img root synced");
    assert_eq!(output.stdout, b"in a commit record");
    assert!(failure(&output, 0).contains("recovered"));
    for line in [
        "status img",
        "list img",
        "scrub img",
        "fsck -n img",
        "fsck -p img",
        "ls -l img root",
        "extract img root / out",
    ] {
        lab.ok(line);
    }
    assert_eq!(lab.fingerprint(), before);
}

#[test]
fn names_are_escaped_for_people_and_exact_in_json() {
    let lab = Lab::new();
    for name in [&b"a\n\x1b[2J"[..], b"b\xff"] {
        fs::write(lab.path("src").join(OsStr::from_bytes(name)), name).unwrap();
    }
    symlink("\x07", lab.path("src/c")).unwrap();
    lab.ok("mkfs --from src img 64M");
    assert_eq!(lab.ok("ls img root"), "a\\n\\x1b[2J\nb\\xff\nc\n");
    let long = lab.ok("ls -l img root /c");
    assert!(long.starts_with("lrwxrwxrwx  1") && long.ends_with("  c -> \\x07\n"), "{long}");
    let list = lab.json("ls img root");
    assert_eq!(
        [&list[0]["name"], &list[1]["name_hex"], &list[2]["target"]],
        ["a\n\x1b[2J", "62ff", "\x07"]
    );
    let output = lab.command("cat img root").arg(OsStr::from_bytes(b"b\xff")).output().unwrap();
    assert_eq!(output.stdout, b"b\xff");
}

#[test]
fn paths_resolve_inside_the_fileset() {
    let lab = Lab::new();
    lab.write("src/etc/file", b"inside");
    lab.write("outside", b"outside");
    let outside = lab.path("outside");
    let links = [
        ("abs", "/etc/file"),
        ("up", "../../etc"),
        ("loop", "loop"),
        ("out", outside.to_str().unwrap()),
    ];
    links.iter().for_each(|(name, target)| symlink(target, lab.path("src").join(name)).unwrap());
    lab.ok("mkfs --from src img 64M");
    assert_eq!(lab.ok("cat img root abs up/file //etc/./../../etc/file"), "inside".repeat(3));
    assert_eq!([lab.ok("ls img root up"), lab.ok("ls img root up/")], ["up\n", "file\n"]);
    lab.refused("cat img root out", "no such file");
    lab.refused("cat img root loop", "too many levels");
    lab.refused("cat img root etc", "is a directory");
    lab.refused("cat img root etc/file/", "not a directory");
    lab.refused("ls img /etc", "no fileset");
    let output = lab.run("cat img root absent abs");
    assert!(failure(&output, 1).contains("absent") && output.stdout == b"inside");
}

#[test]
fn cat_fills_holes_with_zeros() {
    let lab = Lab::with(&[]);
    let fileset = lab.fileset();
    fileset.write(create(&fileset, "file", b"start"), 3 * MIB as u64 + 7, b"end").unwrap();
    fileset.aggregate().stop_writing().unwrap();
    assert!(
        lab.run("cat img root file").stdout
            == [b"start", &vec![0; 3 * MIB + 2][..], b"end"].concat()
    );
}

#[test]
fn what_is_not_a_usable_aggregate_gets_one_line() {
    let lab = Lab::with(&[]);
    lab.write("empty", b"");
    lab.refused("status absent", "No such file");
    lab.refused("status empty", "not a sagafs aggregate");
    lab.refused("status src", "not a device, an image, or in a mounted");
    lab.image().set_len(32 * MIB as u64).unwrap();
    lab.refused("list img", "truncated");
    for (offset, mut block) in lab.blocks(Superblock::has_magic) {
        block[12] = 9;
        Superblock::seal(&mut block);
        lab.patch(offset, &block);
    }
    lab.refused("ls img root", "too new");
}
