use std::process::Command as Process;

use super::help::{GROUPS, command_of};
use super::program;

fn examples() -> impl Iterator<Item = &'static str> {
    GROUPS.iter().flat_map(|(_, examples)| examples.iter().copied())
}

/// The arguments that a shell makes of an example.
fn arguments(example: &str) -> Vec<String> {
    let command = example.split(" > ").next().unwrap();
    let output = Process::new("sh").args(["-c", &format!("printf '%s\\n' cdnilog {command}")]).output().unwrap();
    assert!(output.status.success(), "{example}");
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

/// The command and all that are below it.
fn each_command(command: &clap::Command) -> Vec<&clap::Command> {
    std::iter::once(command).chain(command.get_subcommands().flat_map(each_command)).collect()
}

#[test]
fn every_command_is_in_exactly_one_group() {
    let mut grouped = Vec::new();
    for (_, examples) in GROUPS {
        let mut names: Vec<&str> = examples.iter().copied().map(command_of).collect();
        names.dedup();
        grouped.extend(names);
    }
    grouped.sort_unstable();
    let program = program();
    let mut known: Vec<&str> = program.get_subcommands().map(clap::Command::get_name).collect();
    known.sort_unstable();
    assert_eq!(grouped, known);
}

#[test]
fn every_example_parses() {
    for example in examples() {
        if let Err(error) = program().try_get_matches_from(arguments(example)) {
            panic!("cdnilog {example}\n{error}");
        }
    }
}

#[test]
fn every_command_and_subcommand_has_an_example_and_explains_each_argument() {
    let program = program();
    for command in program.get_subcommands().flat_map(each_command) {
        let name = command.get_name();
        assert!(command.get_after_help().unwrap().to_string().contains("  cdnilog "), "{name}");
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{name}: {}", argument.get_id());
        }
    }
}
