//! The `cargo xtask` examples in the help and in the manual are ones that the tasks accept.

use std::fs;

use clap::{CommandFactory, Parser};

use crate::{Task, cargo};

/// Parses each example in `text`, and returns their number.
fn check(text: &str) -> usize {
    let lines = text.lines().filter_map(|line| line.split_once("cargo xtask ")).filter(|(head, _)| !head.contains('`'));
    let parse = |example: &str| {
        let words = example.split_whitespace().take_while(|word| !["#", "&&", "|", ">"].contains(word));
        let words = ["xtask"].into_iter().chain(words.map(|word| word.trim_end_matches(')')));
        Task::try_parse_from(words).unwrap_or_else(|error| panic!("cargo xtask {example}: {error}"));
    };
    lines.map(|(_, example)| parse(example)).count()
}

#[test]
fn every_help_has_an_example_that_parses() {
    let mut pending = vec![Task::command()];
    while let Some(command) = pending.pop() {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(check(&help) > 0, "`{}` has no example", command.get_name());
        pending.extend(command.get_subcommands().cloned());
    }
}

#[test]
fn the_manuals_examples_parse() {
    let top = cargo::workspace();
    let pages = [top.join("docs"), top].into_iter().flat_map(|directory| fs::read_dir(directory).unwrap());
    let pages = pages.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|it| it == "md"));
    assert!(pages.map(|page| check(&fs::read_to_string(page).unwrap())).sum::<usize>() > 5);
}
