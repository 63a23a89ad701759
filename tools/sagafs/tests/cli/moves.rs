//! move and release between images, also through a program that stands in for ssh.

use crate::harness::*;
use sagafs_core::{format::VnodeId, sys::now, Error, Fid};
use std::fs;
use std::os::unix::fs::PermissionsExt;

/// A path that a shell would take apart.
const FAR: &str = "far;touch$IFS'pwned'`id`";

/// The stand-in for ssh notes its arguments, and loses all input after `$LIMIT` bytes.
fn lab() -> Lab {
    let lab = Lab::with(&[("big", &pattern("big", 3 * MIB)), ("dir/small", b"small")]);
    lab.ok("mkfs near 64M");
    lab.ok(&format!("mkfs {FAR} 64M"));
    let script = format!(
        "#!/bin/sh\necho \"$@\" >arguments\n\
         stdbuf -o0 head -c \"${{LIMIT:-1G}}\" | tee sent | '{PROGRAM}' serve\n"
    );
    lab.write("ssh", script.as_bytes());
    fs::set_permissions(lab.path("ssh"), fs::Permissions::from_mode(0o755)).unwrap();
    lab
}

#[test]
fn a_move_keeps_all_that_the_fileset_is() {
    let lab = lab();
    lab.ok("rename img root home");
    lab.ok("set img home quota=20M message=note state=offline");
    lab.ok("clone img home");
    let (content, info) = (lab.content("img", "home"), lab.json("info img home"));
    lab.refused("move img home img", "is there already");
    lab.ok("move img home near");
    lab.ok(&format!("move --ssh ./ssh near home me@box:{FAR}"));
    assert_eq!(lab.read("arguments"), b"-- me@box sagafs serve\n");

    assert_eq!([lab.names("img"), lab.names("near")], [["home.backup"], ["root"]]);
    assert_eq!(lab.content(FAR, "home"), content);
    let moved = lab.json(&format!("info {FAR} home"));
    for field in ["id", "type", "state", "quota", "message", "visible", "version"] {
        assert_eq!(moved[field], info[field], "{field}");
    }
    assert!(lab.ok(&format!("move near home ./{FAR}")).contains("already"));
    lab.refused("move img gone near", "no fileset gone");

    let backup = lab.json("info img home.backup");
    lab.ok("move img home.backup near");
    let moved = lab.json("info near home.backup");
    assert!(["id", "type", "uuid", "clone_of"].iter().all(|field| moved[field] == backup[field]));
    ["img", "near", FAR].iter().for_each(|image| drop(lab.ok(&format!("fsck -n {image}"))));
}

#[test]
fn a_fid_holds_through_a_move_and_goes_stale_with_its_file() {
    let lab = lab();
    let fid = lab.change(|root| root.fid(vnode(root, "big")).unwrap());
    lab.ok("delete near root");
    lab.ok("move img root near");
    fs::rename(lab.path("near"), lab.path("img")).unwrap();
    lab.change(|root| {
        assert_eq!(root.resolve(fid).unwrap().size, 3 * MIB as u64);
        assert_eq!(root.resolve(Fid { uniquifier: !fid.uniquifier, ..fid }), Err(Error::Stale));
        assert_eq!(root.resolve(Fid { fileset: !fid.fileset, ..fid }), Err(Error::Stale));
        root.unlink(VnodeId::ROOT, b"big", now()).and_then(|()| root.reclaim(fid.vnode)).unwrap();
        assert_eq!(root.resolve(fid), Err(Error::Stale));
    });
}

#[test]
fn a_move_that_loses_its_connection_can_be_run_again() {
    let line = "move --ssh ./ssh img home box:near";
    let prepared = || {
        let lab = lab();
        lab.ok("rename img root home");
        lab
    };
    let whole = prepared();
    whole.ok(line);
    let sent = whole.read("sent");
    let at = |word: &str| find(&sent, word.as_bytes()).unwrap();
    for (limit, at_source) in
        [(20, true), (MIB, true), (at("Arrive"), true), (at("Settle"), false), (at("Close"), false)]
    {
        let lab = prepared();
        let content = lab.content("img", "home");
        failure(&lab.command(line).env("LIMIT", limit.to_string()).output().unwrap(), 1);
        assert_eq!(lab.names("img").len(), usize::from(at_source), "{limit}");
        lab.ok(line);
        assert_eq!((lab.names("img").len(), lab.content("near", "home")), (0, content));
        assert_eq!(lab.names("near"), ["home", "root"]);
        assert_eq!(lab.json("info near home")["state"], "online");
    }
}

#[test]
fn a_copy_that_arrived_is_replaced_while_the_source_remains() {
    let lab = lab();
    lab.ok("rename img root home");
    fs::copy(lab.path("img"), lab.path("before")).unwrap();
    lab.ok("move img home near");
    // As if the first move had been killed just before it removed the source.
    lab.ok("rename near home home.arrived");
    lab.refused("move before home near", "home.arrived is in the way");
    lab.ok("set near home.arrived state=offline");
    lab.ok("move before home near");
    assert_eq!(lab.names("near"), ["home", "root"]);
}

#[test]
fn releases_are_incremental_and_independent() {
    let lab = lab();
    let line = format!("release --ssh ./ssh img root img near box:{FAR}");
    lab.ok(&line);
    assert!(lab.read("sent").len() > 3 * MIB);
    let id = lab.json("info near root.readonly")["id"].clone();

    // One aggregate misses a release, and catches up with the next.
    lab.overwrite("big", b"second");
    fs::rename(lab.path(FAR), lab.path("aside")).unwrap();
    lab.refused(&line, "cannot release root to box:");
    assert_eq!(lab.content("near", "root.readonly"), lab.content("img", "root"));
    fs::rename(lab.path("aside"), lab.path(FAR)).unwrap();
    lab.change(|root| create(root, "third", b"third"));
    lab.ok(&line);
    assert!(lab.read("sent").len() < 3 * BLOCK);

    for image in ["img", "near", FAR] {
        assert_eq!(lab.content(image, "root.readonly"), lab.content("img", "root"));
        assert_eq!(lab.json(&format!("info {image} root.readonly"))["type"], "replica");
        lab.ok(&format!("fsck -n {image}"));
    }
    assert_eq!(lab.json("info near root.readonly")["id"], id);
    assert_eq!((lab.names("img").len(), lab.names("near").len()), (4, 2));
    lab.refused("release near root img", "belongs to another fileset");
    assert!(!lab.path("pwned").exists());
}

#[test]
fn a_release_takes_no_other_filesets_clone_for_its_content() {
    let lab = lab();
    lab.ok("clone img root");
    lab.ok("dump img root.backup -o dump");
    lab.ok("restore near stranger -i dump");
    lab.ok("release --ssh ./ssh img root.backup box:near");
    assert!(lab.read("sent").len() > 3 * MIB);
}

#[test]
fn a_release_clears_up_after_one_that_was_killed() {
    let lab = lab();
    lab.ok("clone img root root.releasing");
    lab.overwrite("big", b"newer");
    lab.ok("release img root img");
    assert_eq!(lab.names("img"), ["root", "root.readonly"]);
    assert_eq!(lab.content("img", "root.readonly"), lab.content("img", "root"));
}

#[test]
fn a_move_says_what_it_left_and_what_it_found() {
    let lab = lab();
    lab.ok("rename img root home");
    lab.ok("clone img home");
    let said = |line| text(&lab.run(line).stderr);
    assert!(said("move img home near").contains("1 clone of home stayed on img"));
    lab.ok("rename near home home.arrived");
    lab.ok("set near home.arrived state=offline");
    assert!(said("move img home near").contains("the copy that an interrupted move left"));
    assert_eq!(lab.names("near"), ["home", "root"]);
}
