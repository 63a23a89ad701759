//! Rules for the definitions of all commands. `tests/cli/usage.rs` has those for running them.

use crate::text::output::ALIASES;
use clap::Command;

/// They write a stream that is not theirs to shape.
const WITHOUT_JSON: [&str; 4] = ["sagafs cat", "sagafs as", "sagafs completions", "sagafs serve"];

/// Each command under each of the program's names, with the words that lead to it.
fn commands() -> Vec<(String, Command)> {
    let mut found: Vec<_> = crate::programs().map(|it| (it.get_name().to_owned(), it)).into();
    let mut next = 0;
    while let Some((words, command)) = found.get(next).cloned() {
        let below = command.get_subcommands();
        found.extend(below.map(|it| (format!("{words} {}", it.get_name()), it.clone())));
        next += 1;
    }
    assert!(found.iter().any(|(words, _)| words == "sagafs acl check"));
    found
}

#[test]
fn every_command_and_argument_is_described() {
    crate::programs().into_iter().for_each(Command::debug_assert);
    for (words, command) in commands() {
        assert!(command.get_about().is_some(), "{words}");
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{words}: {}", argument.get_id());
        }
    }
}

#[test]
fn every_command_takes_json() {
    for (words, command) in commands().iter().filter(|(_, it)| !it.has_subcommands()) {
        let has_json = command.get_arguments().any(|it| it.get_long() == Some("json"));
        assert_eq!(has_json, !WITHOUT_JSON.contains(&&**words), "{words}");
    }
}

#[test]
fn every_help_has_examples_that_the_program_accepts() {
    let programs = crate::programs();
    for (words, command) in commands() {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let (_, examples) = help.split_once("Examples:\n").unwrap_or_else(|| panic!("{words}"));
        let mut has_run = false;
        for part in examples.replace("&&", ";").split(['\n', ';', '|', '>', '(', ')', '"']) {
            let mut line = shlex::split(part).unwrap();
            // What comes before is such as sudo or ssh.
            let Some(start) = line.iter().position(|it| it.ends_with("sagafs")) else { continue };
            if line[0] == "mount" {
                continue;
            }
            line.drain(..start);
            let alias = ALIASES.iter().position(|alias| *alias == line[0]);
            let program = programs[alias.map_or(0, |index| index + 1)].clone();
            if let Err(error) = program.try_get_matches_from(&line) {
                panic!("{words}: {part}: {error}");
            }
            has_run = true;
        }
        assert!(has_run && examples.contains(command.get_name()), "{words}");
    }
}
