//! The `isons` command: arguments in, text or JSON out.

#![forbid(unsafe_code)]

mod commands;
mod output;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// The status that a shell reports for a process killed by SIGPIPE.
const CLOSED_PIPE: u8 = 141;

/// Keeps Linux user namespaces from sharing host ids
#[derive(Parser)]
#[command(name = "isons", version, max_term_width = 100)]
#[command(after_help = "Examples:\n  isons doctor\n  isons guard start --mode audit\n  isons list")]
struct Cli {
    /// Take every system file from under DIR, and ignore live namespaces
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,

    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let failure = cli.command.failure_status();
    match cli.command.run(cli.root.as_deref()) {
        Ok(status) => status,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::from(CLOSED_PIPE),
        Err(error) => {
            output::error(output::with_causes(&error));
            failure
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_help_has_an_example_that_parses() {
        let mut pending = vec![("isons".to_owned(), Cli::command())];
        while let Some((name, command)) = pending.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let (_, examples) = help.split_once("Example").unwrap_or_else(|| panic!("`{name}` has no example"));
            assert!(examples.contains(&name), "no example shows `{name}`");
            for example in examples.split(['\n', '|']).map(str::trim).filter(|line| line.starts_with("isons ")) {
                let words = example.split_whitespace().take_while(|word| ![">", "#", "&&"].contains(word));
                Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
            }
            pending.extend(command.get_subcommands().map(|sub| (format!("{name} {}", sub.get_name()), sub.clone())));
        }
    }
}
