//! `isons generate`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use isons_idmap::Printable;

/// Where each shell looks, under a prefix's `share` directory.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/isons"),
    (Shell::Zsh, "zsh/site-functions/_isons"),
    (Shell::Fish, "fish/vendor_completions.d/isons.fish"),
];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  isons generate /usr/local/share")]
pub(crate) struct Args {
    /// The `share` directory to write them under
    directory: PathBuf,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    for (shell, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut crate::Cli::command(), "isons", &mut script);
        write(&args.directory.join(file), &script)?;
    }
    let mut command = crate::Cli::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &args.directory.join("man/man1"))?;
    Ok(ExitCode::SUCCESS)
}

/// One page for `command`, and one for each command below it.
fn write_pages(command: &Command, directory: &Path) -> anyhow::Result<()> {
    // Rendered as it is, the closing text would be headed EXTRA and lose its line breaks.
    let bare = command.clone().after_help(None);
    let page = Man::new(bare).source(concat!("isons ", env!("CARGO_PKG_VERSION")));
    let mut roff = Vec::new();
    page.render(&mut roff)?;
    if let Some(text) = command.get_after_help() {
        roff.extend(b".SH USAGE\n.nf\n");
        for line in text.to_string().lines() {
            roff.extend(
                format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq")).bytes(),
            );
        }
        roff.extend(b".fi\n");
    }
    write(&directory.join(page.get_filename()), &roff)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, directory))
}

fn write(path: &Path, contents: &[u8]) -> anyhow::Result<()> {
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, contents));
    written.with_context(|| format!("cannot write {}", Printable::path(path)))
}
