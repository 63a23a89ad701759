//! What all commands have in common.

use crate::harness::*;
use std::fs::File;

#[test]
fn every_help_has_examples() {
    let lab = Lab::new();
    let help = lab.ok("--help");
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).collect();
    assert!(commands.contains(&"extract") && help.contains("Examples:"));
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert!(lab.ok(&format!("{command} --help")).contains("Examples:"), "{command}");
    }
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_output_is_not() {
    let lab = Lab::with(&[("file", b"data")]);
    for line in ["status img", "list --json img", "scrub img", "ls img root", "cat img root file"] {
        let (socket, peer) = std::os::unix::net::UnixStream::pair().unwrap();
        // Unlike closing, this also holds for copies that other tests' children inherit.
        peer.shutdown(std::net::Shutdown::Both).unwrap();
        let output = lab.command(line).stdout(std::os::fd::OwnedFd::from(socket)).output().unwrap();
        assert_eq!(failure(&output, 141), "", "{line}");

        let full = File::options().write(true).open("/dev/full").unwrap();
        let output = lab.command(line).stdout(full).output().unwrap();
        assert!(failure(&output, 1).contains("cannot write the output"), "{line}");
    }
}
