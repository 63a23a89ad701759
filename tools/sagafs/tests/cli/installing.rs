//! `install`, `completions` and `probe`. tools/package tests what they do for a system.

use crate::harness::*;
use std::process::Command;

fn files(lab: &Lab, folder: &str) -> String {
    text(
        &Command::new("find")
            .arg(lab.path(folder))
            .args(["!", "-type", "d"])
            .output()
            .unwrap()
            .stdout,
    )
}

#[test]
fn install_keeps_to_its_folders_and_can_be_undone() {
    let lab = Lab::new();
    let install = |more: &str| {
        let output = lab.command(more).args(["--destdir=a b", "--prefix=/opt/c d/"]).output();
        assert_eq!(failure(&output.unwrap(), 0), "");
    };
    install("install");
    install("install");
    let top = "a b/opt/c d";
    assert_eq!(files(&lab, ""), files(&lab, top));
    let rule = text(&lab.read(&format!("{top}/lib/udev/rules.d/69-sagafs.rules")));
    assert!(rule.contains("\"'/opt/c d/bin/sagafs' probe"), "{rule}");
    for (name, arguments) in [("mkfs", &["img", "64M"]), ("fsck", &["-n", "img"])] {
        let mut program = Command::new(lab.path(format!("{top}/sbin/{name}.sagafs")));
        failure(&program.args(arguments).current_dir(lab.path("")).output().unwrap(), 0);
    }
    install("install --remove");
    assert_eq!(files(&lab, "a b"), "");
    assert!(failure(&lab.run("install --destdir x --prefix usr"), 2).contains("starts with /"));
}

#[test]
fn every_command_has_a_man_page_and_completes() {
    let lab = Lab::new();
    lab.ok("install --destdir . --prefix /");
    let scripts = [
        "bash-completion/completions/sagafs",
        "zsh/site-functions/_sagafs",
        "fish/vendor_completions.d/sagafs.fish",
    ];
    let scripts = scripts.map(|name| text(&lab.read(&format!("share/{name}"))));
    for words in lab.commands("") {
        let page = text(&lab.read(&format!("share/man/man8/sagafs-{}.8", words.replace(' ', "-"))));
        assert!(page.contains(".SH EXAMPLES"), "{words}");
        let name = words.rsplit(' ').next().unwrap();
        assert!(scripts.iter().all(|script| script.contains(name)), "{words}");
    }
    let complete =
        "source share/bash-completion/completions/sagafs; COMP_WORDS=(sagafs create --qu); \
                    COMP_CWORD=2; _sagafs sagafs --qu create; echo \"${COMPREPLY[@]}\"";
    let output = Command::new("bash").args(["-c", complete]).current_dir(lab.path("")).output();
    assert_eq!(text(&output.unwrap().stdout), "--quota\n");
}

#[test]
fn a_lone_program_gives_itself_its_other_names() {
    let lab = Lab::new();
    let script = "cp \"$0\" sagafs && ./sagafs install --links && ./mkfs.sagafs img 64M && ./fsck.sagafs -n img";
    let output =
        Command::new("sh").args(["-c", script, PROGRAM]).current_dir(lab.path("")).output();
    failure(&output.unwrap(), 0);
}

#[test]
fn probe_spells_a_label_as_libblkid_would() {
    let lab = Lab::new();
    let uuid = "5a6af500-0000-4000-8000-000000000003";
    failure(
        &lab.command(&format!("mkfs img 64M -U {uuid} -L")).arg("../é x\nA=1").output().unwrap(),
        0,
    );
    let wanted = format!(
        "ID_FS_TYPE=sagafs\nID_FS_USAGE=filesystem\nID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}\n\
         ID_FS_LABEL=.._é_x_A=1\nID_FS_LABEL_ENC=..\\x2fé\\x20x\\x0aA=1\n"
    );
    assert_eq!(lab.ok("probe --udev img"), wanted);

    assert_eq!(lab.json("probe img")["needs_recovery"], false);
    let crashed = lab.fileset();
    create(&crashed, "file", b"data");
    crashed.aggregate().checkpoints.commit().unwrap();
    drop(crashed);
    assert_eq!(lab.json("probe img")["needs_recovery"], true);
}

#[test]
fn probe_claims_no_disk_that_was_since_given_to_another() {
    let lab = Lab::with(&[]);
    lab.patch(0, b"LUKS\xba\xbe\0\0");
    lab.refused("probe img", "LUKS");
    let output = lab.run("probe --udev img");
    assert_eq!((failure(&output, 1), text(&output.stdout)), Default::default());
}
