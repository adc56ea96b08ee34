//! `isons range`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::value_parser;
use isons_idmap::written::Format;
use isons_idmap::{BLOCK, Gids, IdKind, IdRange, Uids};
use isons_ranges::{Host, Listing, NamedRange, Raw, Request, Usage};
use serde::Serialize;

use crate::output::{self, warn};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  isons range alloc web
  isons range list
  isons run --range web -- id")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Reserve a range under a name; asking again gives the same range
    #[command(after_help = "Examples:
  isons range alloc web
  isons range alloc ldap --size 10000000 --raw raw.idmap --json")]
    Alloc {
        /// Letters, digits, `.`, `_` and `-`
        name: String,
        #[command(flatten)]
        size: Size,
        /// Start at this host uid and gid, not at the lowest free ones
        #[arg(long, value_name = "ID")]
        base: Option<u32>,
        /// Lines of `uid|gid|both HOST CONTAINER`, as in LXD's raw.idmap
        #[arg(long, value_name = "FILE")]
        raw: Option<PathBuf>,
    },
    /// Show the ranges, and how full the pool is
    #[command(after_help = "Example:\n  isons range list --json")]
    List,
    /// Give a range back to the pool
    #[command(after_help = "Example:\n  isons range release web")]
    Release {
        /// The range's name
        name: String,
    },
    /// Print a range's maps for LXD, LXC, podman or an OCI runtime
    #[command(after_help = "Examples:\n  isons range export web > web.json\n  isons range export web --format lxc")]
    Export {
        /// The range's name, or `default`
        name: String,
        /// Whose way of writing a map to use
        #[arg(long, value_name = "F", default_value = "lxd", value_parser = super::map::format_parser())]
        format: Format,
    },
    /// Find an unused range, without reserving it
    #[command(after_help = "Example:\n  isons range free --size 131072 --random")]
    Free {
        #[command(flatten)]
        size: Size,
        /// Pick any free range, not the lowest
        #[arg(long)]
        random: bool,
    },
}

#[derive(clap::Args)]
struct Size {
    /// How many uids, and how many gids
    #[arg(long, value_name = "N", default_value_t = BLOCK, value_parser = value_parser!(u32).range(1..))]
    size: u32,
}

#[derive(Serialize)]
struct Free {
    uid: IdRange<Uids>,
    gid: IdRange<Gids>,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    match args.command {
        Command::Alloc { name, size: Size { size }, base, raw } => {
            let name = name.parse()?;
            let raw = raw.as_deref().map(Raw::read).transpose()?.unwrap_or_default();
            let allocation = warn(host.allocate(&Request { name, size, base, raw })?);
            if allocation.changed && size < BLOCK {
                output::warning(format_args!("most systems need {BLOCK} ids, to have `nobody` (65534)"));
            }
            report(args.json, &allocation, describe(&allocation.range))?;
        }
        Command::List => {
            let listing = warn(host.list_ranges()?);
            if args.json { output::json(&listing)? } else { print_listing(&listing)? }
        }
        Command::Release { name } => {
            let range = warn(host.release(&name.parse()?)?);
            report(args.json, &range, format!("released {}", describe(&range)))?;
        }
        Command::Export { name, format } => output::line(format.print(&warn(host.range_maps(&name)?)).trim_end())?,
        Command::Free { size, random } => {
            let (uid, gid) = warn(host.free_range(size.size, random)?);
            let text = format!("{}, {}", uid.labelled(), gid.labelled());
            report(args.json, &Free { uid, gid }, text)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn report(json: bool, value: &impl Serialize, text: String) -> io::Result<()> {
    if json { output::json(value) } else { output::line(text) }
}

fn describe(range: &NamedRange) -> String {
    format!("{}: {}, {}", range.name, range.uid.labelled(), range.gid.labelled())
}

fn print_listing(listing: &Listing) -> io::Result<()> {
    let mut out = output::stdout();
    let names = listing.ranges.iter().map(|range| range.name.to_string().len());
    let width = names.fold("NAME".len(), usize::max);
    writeln!(out, "{:width$}  {:21}  {:21}  {:>10}", "NAME", "UIDS", "GIDS", "SIZE")?;
    for NamedRange { name, uid, gid, raw } in &listing.ranges {
        let [uids, gids] = [uid.to_string(), gid.to_string()];
        writeln!(out, "{name:width$}  {uids:21}  {gids:21}  {:>10}", uid.count())?;
        for line in raw.to_string().lines() {
            writeln!(out, "  raw: {line}")?;
        }
    }
    if let Some(pool) = &listing.pool {
        match pool.owner {
            Some(owner) => writeln!(out, "\nThe pool is the subuid and subgid entries of {owner}.")?,
            None => writeln!(out, "\nThe pool is built in: this host has no subuid and subgid.")?,
        }
        print_usage(&mut out, &pool.uid)?;
        print_usage(&mut out, &pool.gid)?;
    }
    out.flush()
}

fn print_usage<K: IdKind>(out: &mut impl Write, usage: &Usage<K>) -> io::Result<()> {
    let Usage { total, free, longest_free, .. } = *usage;
    let percent = 100.0 * f64::from(total - free) / f64::from(total);
    writeln!(out, "{}s: {percent:.1}% in use, {free} of {total} free, at most {longest_free} in a row", K::KIND)
}
