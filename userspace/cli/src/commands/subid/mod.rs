//! `isons subid`.

mod check;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use isons_idmap::subid::{Entry, Owner, SubidFile};
use isons_idmap::{Gids, IdKind, Printable, Uids};
use isons_ranges::{Host, SubidFiles};
use serde::Serialize;

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  isons subid add alice
  isons subid list alice
  isons subid check")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the entries, in file order
    #[command(after_help = "Example:\n  isons subid list alice --json")]
    List {
        /// Only this user's, by name or uid
        user: Option<String>,
    },
    /// Find overlaps, lines that shadow ignores, and other faults
    #[command(after_help = "Example:\n  isons subid check --fix")]
    Check {
        /// First rewrite the lines that shadow ignores, so that it reads them as they were meant
        #[arg(long)]
        fix: bool,
    },
    /// Give a user 65,536 uids and gids, unless they have that many
    #[command(after_help = "Example:\n  isons subid add alice")]
    Add(Who),
    /// Delete a user's entries, and so free their ids
    #[command(after_help = "Example:\n  isons subid remove alice")]
    Remove(Who),
    /// Undo `disable`
    #[command(after_help = "Example:\n  isons subid enable alice")]
    Enable(Who),
    /// Take a user's entries out of use, and keep their ids reserved
    #[command(after_help = "Example:\n  isons subid disable alice")]
    Disable(Who),
}

#[derive(clap::Args)]
struct Who {
    /// A user name or uid
    user: String,
}

#[derive(Serialize)]
struct Entries<'a> {
    uid: Vec<Entry<'a, Uids>>,
    gid: Vec<Entry<'a, Gids>>,
    /// Only after an edit.
    #[serde(skip_serializing_if = "Option::is_none")]
    changed: Option<bool>,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    let edited = match args.command {
        Command::List { user } => return list(&host, user.as_deref(), args.json),
        Command::Check { fix } => return check::run(&host, fix, args.json),
        Command::Add(who) => host.subid_add(&who.user)?,
        Command::Remove(who) => host.subid_remove(&who.user)?,
        Command::Enable(who) => host.subid_set_enabled(&who.user, true)?,
        Command::Disable(who) => host.subid_set_enabled(&who.user, false)?,
    };
    edited.warnings.iter().for_each(output::warning);
    let mut entries = Entries::of(&edited.files, Some(&edited.owner));
    entries.changed = Some(edited.changed);
    entries.print(args.json)?;
    Ok(ExitCode::SUCCESS)
}

fn list(host: &Host, user: Option<&str>, json: bool) -> anyhow::Result<ExitCode> {
    let owner = user.map(|user| host.owner(user)).transpose()?;
    let files = host.subid_files()?;
    let entries = Entries::of(&files, owner.as_ref());
    let is_empty = entries.uid.is_empty() && entries.gid.is_empty();
    if let Some(user) = user.filter(|_| is_empty) {
        // With no entry and no account, the name is most likely mistyped.
        host.user(user)?;
    }
    host.subid_source().warning().iter().for_each(output::warning);
    if user.is_none() || is_empty {
        host.unreadable_lines(&files).iter().for_each(output::warning);
    }
    entries.print(json)?;
    Ok(ExitCode::SUCCESS)
}

impl<'a> Entries<'a> {
    fn of(files: &'a SubidFiles, owner: Option<&Owner>) -> Self {
        fn select<'a, K: IdKind>(file: &'a SubidFile<K>, owner: Option<&Owner>) -> Vec<Entry<'a, K>> {
            match owner {
                Some(owner) => file.entries_of(owner).collect(),
                None => file.entries().collect(),
            }
        }
        Self { uid: select(&files.uid, owner), gid: select(&files.gid, owner), changed: None }
    }

    fn print(&self, json: bool) -> io::Result<()> {
        if json {
            return output::json(self);
        }
        let mut out = output::stdout();
        if !self.uid.is_empty() || !self.gid.is_empty() {
            writeln!(out, "KIND  {:16}  {:>10}  {:>10}  STATE", "OWNER", "START", "COUNT")?;
        }
        self.uid.iter().try_for_each(|entry| print_row(&mut out, entry))?;
        self.gid.iter().try_for_each(|entry| print_row(&mut out, entry))?;
        out.flush()
    }
}

fn print_row<K: IdKind>(out: &mut impl Write, entry: &Entry<'_, K>) -> io::Result<()> {
    let state = match (entry.enabled, entry.defect) {
        (false, _) => "disabled",
        (true, None) => "enabled",
        (true, Some(_)) => "enabled, but ignored by shadow",
    };
    let (kind, owner) = (K::KIND, Printable::new(entry.owner));
    writeln!(out, "{kind:4}  {owner:16}  {:>10}  {:>10}  {state}", entry.start, entry.count)
}
