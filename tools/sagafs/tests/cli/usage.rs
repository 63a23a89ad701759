//! What all commands have in common.

use crate::harness::*;
use rustix::pty::{self, OpenptFlags};
use serde_json::json;
use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::process::Stdio;

/// Each command that works on an image, in an order in which all succeed, with a value that its
/// JSON must have.
const TOUR: [(&str, &str, &str); 27] = [
    ("mkfs other 64M", "/size", "67108864"),
    ("fsck -n img", "/state", "clean"),
    ("probe img", "/type", "sagafs"),
    ("status img", "/mounted", "false"),
    ("list img", "/0/name", "root"),
    ("info img root", "/files", "2"),
    ("create img a --quota 1.5m", "/quota", "1572864"),
    ("set img a alloc-limit=2MiB", "/alloc_limit", "2097152"),
    ("rename img a b", "/name", "b"),
    ("clone img root", "/name", "root.backup"),
    ("rollback img root root.backup", "/kept_as", "root.before-rollback-1"),
    ("diff img root root.backup", "", "[]"),
    ("dump img root.backup -o dump", "/content/name", "root.backup"),
    ("restore img c -i dump", "/files", "2"),
    ("swap img b c", "/0/files", "2"),
    ("group create img pair b c", "/members/1", "c"),
    ("group list img", "/0/name", "pair"),
    ("tick img", "/cloned", "[]"),
    ("release img b other", "/0/released", "true"),
    ("move img c.restored other", "/moved", "true"),
    ("delete img b --with-clones", "/deleted/0", "b"),
    ("scrub img", "/damage", "[]"),
    ("clean img", "/moved", ""),
    ("grow img", "/new_size", "67108864"),
    ("ls img root", "/0/name", "file"),
    ("extract img root / copy", "/files", "2"),
    ("install --destdir stage", "/installed/0", "stage/usr/local/bin/sagafs"),
];
const NEED_THE_MODULE: [&str; 15] = [
    "mkmount",
    "lsmount",
    "rmmount",
    "acl",
    "as",
    "export",
    "unexport",
    "history",
    "recover",
    "commit",
    "token",
    "data-version",
    "guard",
    "stream",
    "names",
];
const STREAMS: [&str; 3] = ["cat img root file", "completions bash", "dump img root"];

fn lab() -> Lab {
    Lab::with(&[("file", b"data")])
}

fn first_word(line: &str) -> &str {
    line.split(' ').next().unwrap()
}

#[test]
fn these_tests_know_every_command() {
    let known =
        TOUR.iter().map(|step| step.0).chain(NEED_THE_MODULE).chain(STREAMS).chain(["serve"]);
    let known: Vec<_> = known.map(first_word).collect();
    let commands = lab().commands("");
    assert!(commands.contains(&"acl get".into()));
    commands.iter().for_each(|words| assert!(known.contains(&first_word(words)), "{words}"));
}

#[test]
fn every_command_reports_in_json() {
    let lab = lab();
    for (line, pointer, wanted) in TOUR {
        let report = lab.json(line);
        let found = report.pointer(pointer).unwrap_or_else(|| panic!("{line}: {report}"));
        match serde_json::from_str(wanted) {
            _ if wanted.is_empty() => assert!(found.is_u64(), "{line}"),
            wanted_json => assert_eq!(*found, wanted_json.unwrap_or(json!(wanted)), "{line}"),
        }
    }
    lab.refused("dump img root -o - --json", "cannot share the output");
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_output_is_not() {
    let (closed, full) = (lab(), lab());
    let reports = TOUR.iter().map(|step| format!("{} --json", step.0));
    let texts = ["status img", "scrub img", "ls img root"].into_iter().chain(STREAMS);
    for line in reports.chain(texts.map(String::from)) {
        // fsck's status is about the disk.
        let [quiet, failed] = if line.starts_with("fsck") { [0, 8] } else { [141, 1] };
        let (socket, peer) = std::os::unix::net::UnixStream::pair().unwrap();
        // Unlike closing, this also holds for copies that other tests' children inherit.
        peer.shutdown(std::net::Shutdown::Both).unwrap();
        let output = closed.command(&line).stdout(OwnedFd::from(socket)).output().unwrap();
        assert_eq!(failure(&output, quiet), "", "{line}");

        let device = File::options().write(true).open("/dev/full").unwrap();
        let output = full.command(&line).stdout(device).output().unwrap();
        assert!(failure(&output, failed).contains("cannot write the"), "{line}");
    }
}

/// What a command shows on a terminal, beside its output.
fn shown_on_a_terminal(lab: &Lab, line: &str, last: Option<&str>) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = pty::openpt(flags).unwrap();
    pty::unlockpt(&screen).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&screen, flags).unwrap();
    let mut command = lab.command(line);
    command.args(last).env("TERM", "xterm").stdin(Stdio::null()).stdout(Stdio::null());
    let mut child = command.stderr(terminal).spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // It ends with EIO, when the other side is closed.
    let _ = File::from(screen).read_to_end(&mut shown);
    child.wait().unwrap();
    text(&shown)
}

#[test]
fn long_work_shows_progress_on_a_terminal_only() {
    let (watched, logged) = (lab(), lab());
    for lab in [&watched, &logged] {
        lab.ok("clone img root");
        lab.overwrite("file", b"new");
    }
    for (line, progress) in [
        ("mkfs --from src other 64M", "files found"),
        ("mkfs -f --from src other", "Copying"),
        ("fsck -n -f img", "%"),
        ("scrub img", "Scrubbing"),
        ("diff img root.backup root", "Comparing"),
        ("dump img root -o dump", "Dumping"),
        ("restore img a -i dump", "Restoring"),
        ("release img root other", "Releasing"),
        ("move img a other", "Copying"),
        ("delete img root.backup", "filesets deleted"),
        ("extract img root / copy", "files extracted"),
    ] {
        let shown = shown_on_a_terminal(&watched, line, None);
        assert!(shown.contains(progress), "{line}: {shown:?}");
        assert_eq!(failure(&logged.run(line), 0), "", "{line}");
    }
}

#[test]
fn no_error_lets_an_argument_drive_the_terminal() {
    let lab = lab();
    // `as` would take an identity, and all others fail before they change anything.
    for words in lab.commands("").into_iter().filter(|words| words != "as").chain(["".into()]) {
        for before in ["", "img", "img root"] {
            for name in ["a\x1b[2J\x07\nb", "--a\x1b[2J\x07\nb"] {
                let shown = shown_on_a_terminal(&lab, &format!("{words} {before}"), Some(name));
                assert!(!shown.is_empty(), "{words} {before}");
                let is_raw = ["\x1b[2J", "\x07", "\nb"].iter().any(|raw| shown.contains(raw));
                assert!(!is_raw, "{words} {before}: {shown:?}");
            }
        }
    }
}

#[test]
fn common_errors_say_what_to_do_next() {
    let lab = lab();
    lab.ok("create img a");
    for (line, advice) in [
        ("status nothing", "check the path"),
        ("info img b", "see `sagafs list img`"),
        ("create img a", "choose another"),
        ("rename img root a", "choose another"),
        ("cat img root nothing", "`sagafs ls`"),
        ("restore img b -i nothing", "check the path"),
        ("mkfs img", "use -f"),
    ] {
        lab.refused(line, advice);
    }
    std::fs::set_permissions(lab.path("img"), std::os::unix::fs::PermissionsExt::from_mode(0o444))
        .unwrap();
    for line in ["create img b", "export img a 192.0.2.1"] {
        assert!(failure(&lab.run_unprivileged(line), 1).ends_with("; use sudo\n"), "{line}");
    }
}

#[test]
fn the_columns_of_a_table_line_up() {
    let lab = lab();
    lab.ok("create img a-much-longer-name --quota 1.5T");
    let list = lab.ok("list img");
    let [header, first, second] = list.lines().collect::<Vec<_>>()[..] else { panic!("{list}") };
    let end = |line: &str, cell: &str| line.find(cell).unwrap() + cell.len();
    assert_eq!([end(first, "1.50 TiB"), end(second, "none")], [end(header, "QUOTA"); 2]);
    assert_eq!([first, second].map(|row| row.find("read-write")), [header.find("TYPE"); 2]);
    assert!(lab.ok("ls -lH img root").contains(" 4 B "));
}

#[test]
fn help_that_cannot_be_written_is_a_failure() {
    let full = std::fs::File::create("/dev/full").unwrap();
    let output = Lab::with(&[]).command("--help").stdout(full).output().unwrap();
    assert!(failure(&output, 1).contains("cannot write"));
}
