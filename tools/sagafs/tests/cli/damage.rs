//! Images that are damaged, or were made to deceive.

use crate::harness::*;
use sagafs_core::sys::crc32c;
use serde_json::Value;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

#[track_caller]
fn scrub_damage(lab: &Lab) -> Vec<Value> {
    let output = lab.run("scrub --json img");
    assert!(failure(&output, 1).contains("img is damaged"));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    report["damage"].as_array().unwrap().clone()
}

#[test]
fn bad_data_is_named_and_costs_only_itself() {
    let data = pattern("bad", 2 * MIB);
    let lab = Lab::with(&[("dir/bad\n", &data), ("later", &pattern("later", MIB))]);
    [5, 6, 300].into_iter().for_each(|block| lab.spoil_data("bad", block));
    let before = lab.fingerprint();

    let damage = scrub_damage(&lab);
    let ranges: Vec<_> = damage.iter().map(|found| [&found["offset"], &found["length"]]).collect();
    assert_eq!(ranges, [[5 * BLOCK, 2 * BLOCK], [300 * BLOCK, BLOCK]]);
    assert_eq!([&damage[0]["fileset"], &damage[0]["path"]], ["root", "/dir/bad\n"]);
    assert!(text(&lab.run("scrub img").stdout).contains("root:/dir/bad\\n: 8.00 KiB at byte 20480"));

    let output = lab.command("cat img root").arg("dir/bad\n").output().unwrap();
    assert!(failure(&output, 1).contains("at byte 20480") && output.stdout == data[..5 * BLOCK]);

    assert!(failure(&lab.run("extract img root / out"), 1).contains("12288 bytes lost"));
    let mut salvaged = data;
    [5, 6, 300].into_iter().for_each(|block| salvaged[block * BLOCK..][..BLOCK].fill(0));
    assert!(lab.read("out/dir/bad\n.damaged") == salvaged && !lab.path("out/dir/bad\n").exists());
    assert!(lab.read("out/later") == pattern("later", MIB));
    assert_eq!(lab.fingerprint(), before);
}

#[test]
fn a_bad_node_names_its_files_and_spares_the_others() {
    let lab = Lab::new();
    let contents = |index: usize| format!("<file {index:02}>").repeat(100).into_bytes();
    (0..80).for_each(|index| lab.write(&format!("src/{index:02}"), &contents(index)));
    lab.ok("mkfs --from src img 64M");
    let image = lab.read("img");
    let holds = |block: &[u8]| block[..64] != [0; 64] && find(block, b"<file 40>").is_some();
    lab.patch(image.chunks(BLOCK).position(holds).unwrap() * BLOCK + 100, b"rot");

    let damage = scrub_damage(&lab);
    assert!(damage.len() == 1 && damage[0]["kind"] == "node", "{damage:?}");
    let named: Vec<_> =
        damage[0]["files"].as_array().unwrap().iter().map(|file| &file["path"]).collect();
    assert!(named.len() < 30 && named.contains(&&"/40".into()), "{named:?}");

    let message = failure(&lab.run("extract img root / out"), 1);
    for index in 0..80 {
        match fs::read(lab.path(format!("out/{index:02}"))) {
            Ok(found) => assert_eq!(found, contents(index)),
            Err(_) => {
                assert!(message.contains(&format!("out/{index:02}: ")), "{message}");
                assert!(named.contains(&&format!("/{index:02}").into()), "{index}: {named:?}");
            }
        }
    }
    assert_eq!(lab.ok("ls img root").lines().count(), 80);
}

#[test]
fn a_bad_copy_of_the_superblock_is_healed() {
    let lab = Lab::with(&[("file", b"kept")]);
    (0..4).for_each(|slot| lab.patch(16 * MIB + slot * BLOCK + 100, b"rot"));
    assert_eq!(lab.json("scrub img")["healed"].as_array().unwrap().len(), 1);
    assert!(lab.ok("scrub img").contains("0 healed, 0 damaged"));
    // Now only the healed copy is left.
    (0..4).for_each(|slot| lab.patch(slot * BLOCK + 100, b"rot"));
    assert_eq!(lab.ok("cat img root file"), "kept");
}

#[test]
fn a_bad_copy_of_the_catalog_is_healed_where_it_can_be_written() {
    let lab = Lab::with(&[("file", b"kept")]);
    lab.spoil_catalog_copies();
    let mode = |mode| fs::set_permissions(lab.path("img"), Permissions::from_mode(mode));
    mode(0o444).unwrap();
    let output = lab.run_unprivileged("scrub img");
    assert!(
        failure(&output, 1).contains("damaged") && text(&output.stdout).contains("not writable")
    );
    mode(0o644).unwrap();
    assert!(!lab.json("scrub img")["healed"].as_array().unwrap().is_empty());
    assert!(lab.ok("scrub img").contains("0 healed, 0 damaged"));
    assert!(lab.json("status img")["errors"]["checksum"].as_u64().unwrap() > 0);
}

/// An image of `dir/victim/` and a file, in whose one leaf `edit` changed the entry for the victim:
/// its vnode, its type and its name. Four bytes of the file make up for it in the checksum.
fn forged(edit: impl FnOnce(&mut [u8])) -> Lab {
    let lab = Lab::new();
    fs::create_dir_all(lab.path("src/dir/victim")).unwrap();
    lab.write("src/file", b"<ballast>");
    lab.ok("mkfs --from src img 64M");
    let mut nodes = lab.nodes().into_iter();
    let (offset, old) = nodes.find(|(_, node)| find(node, b"<ballast>").is_some()).unwrap();
    let (entry, ballast) =
        (find(&old, b"\x03\x04victim").unwrap(), find(&old, b"<ballast>").unwrap());
    let mut new = old.clone();
    edit(&mut new[entry..entry + 8]);
    let change = crc32c(&old[..ballast]) ^ crc32c(&new[..ballast]);
    new[ballast..].iter_mut().zip(change.to_le_bytes()).for_each(|(byte, bits)| *byte ^= bits);
    lab.patch(offset, &new);
    lab
}

#[test]
fn a_directory_inside_itself_ends() {
    let lab = forged(|entry| entry[0] = 2);
    let message = failure(&lab.run("extract img root / out"), 1);
    assert!(message.contains("out/dir/victim: ") && message.contains("second name"), "{message}");
    assert!(lab.path("out/file").exists() && !lab.path("out/dir/victim").exists());
}

#[test]
fn a_name_with_slashes_creates_nothing() {
    let lab = forged(|entry| entry[2..].copy_from_slice(b"../pwn"));
    assert!(failure(&lab.run("extract img root dir out"), 1).contains("impossible name"));
    assert!(!lab.path("pwn").exists());
}
