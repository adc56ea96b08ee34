//! `isons shift`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::ensure;
use clap::builder::{OsStringValueParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use isons_idmap::written::WrittenMap;
use isons_idmap::{IdRange, Maps, Printable, RangeError, Uids};
use isons_ranges::{Host, MapArg, Warned};
use isons_shift::{Progress, Report, Request, Sample};
use serde_json::json;

use crate::output;

const JOURNALS: &str = "var/lib/isons/shift";

#[derive(clap::Args)]
#[command(after_help = format!("{}\n\nIf a shift is interrupted, the same command finishes it.\n\n\
    Examples:\n  \
    isons shift /home/ann/trees/trixie --from host --to foreign\n  \
    isons shift /srv/web --from @old-host.json --to 1065536:65536 --dry-run", super::map::MAP_HELP))]
pub(crate) struct Args {
    /// The tree. Stop whatever uses it first
    dir: PathBuf,

    /// The map that the tree is owned by now
    #[arg(long, value_name = "MAP", value_parser = OsStringValueParser::new().try_map(parse_map))]
    from: MapArg,

    /// The map that it is to be owned by
    #[arg(long, value_name = "MAP", value_parser = OsStringValueParser::new().try_map(parse_map))]
    to: MapArg,

    /// Report what would be shifted and left, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Move every id, even in a tree that looks as if it has been shifted already
    #[arg(long)]
    again: bool,

    /// Leave ids that the maps do not cover, and files with a hard link outside the tree, instead of refusing
    #[arg(long)]
    partial: bool,

    /// Let set-id files get the rights of the host's accounts, although other users can reach the tree
    #[arg(long)]
    allow_setuid: bool,

    /// Take a directory of the running system, or one in /etc or /usr
    #[arg(long)]
    allow_system: bool,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

/// Numbers that make no range are wrong usage here, while `map check` reports them.
fn parse_map(typed: OsString) -> anyhow::Result<MapArg> {
    match typed.to_string_lossy().parse::<IdRange<Uids>>() {
        Ok(_) | Err(RangeError::Syntax(_)) => Ok(MapArg::parse(typed)?),
        Err(error) => Err(error.into()),
    }
}

fn both_kinds(map: &MapArg, loaded: isons_ranges::Result<Warned<WrittenMap>>) -> anyhow::Result<Maps> {
    let maps = super::map::report(map, loaded)?.maps()?;
    ensure!(
        !maps.uid.is_empty() && !maps.gid.is_empty(),
        "{} must map both uids and gids\n  help: to leave one kind as it is, give it the same extents in both maps",
        Printable::new(&map.to_string())
    );
    Ok(maps)
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    let request = Request {
        directory: &args.dir,
        from: &both_kinds(&args.from, host.load_former_map(&args.from))?,
        to: &both_kinds(&args.to, host.load_map(&args.to))?,
        label: &format!("--from {} --to {}", args.from, args.to),
        journals: &std::path::absolute(root.unwrap_or("/".as_ref()).join(JOURNALS))?,
        dry_run: args.dry_run,
        again: args.again,
        partial: args.partial,
        allow_setuid: args.allow_setuid,
        allow_system: args.allow_system,
    };
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} files, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style);
    let outcome = isons_shift::shift(&request, &|progress| match progress {
        Progress::Total(names) => bar.set_length(names),
        Progress::Done(names) => bar.inc(names),
    });
    bar.finish_and_clear();
    let report = outcome?;

    warn_of_what_was_left(&report);
    if args.json {
        output::json(&to_json(&report, args.dry_run))?;
    } else if report.already_done {
        output::line("this shift has already finished; `--again` would move the ids a second time")?;
    } else {
        let verb = if args.dry_run { "would shift" } else { "shifted" };
        let resumed = if report.resumed { ", with those of an earlier attempt" } else { "" };
        output::line(format_args!("{verb} {} of {} files{resumed}", report.shifted, report.inodes))?;
    }
    let Report { failures, strays, linked_outside, .. } = &report;
    ensure!(
        failures.count == 0,
        "{} files could not be shifted{failures}\n  help: as root and with these put right, the same command finishes the shift",
        failures.count
    );
    // The survey reads no ACL, and cannot foresee a new link.
    ensure!(
        args.partial || strays.count + linked_outside == 0,
        "part of the tree is left, as the warnings say\n  help: if that is right, `--partial` gives status 0"
    );
    Ok(ExitCode::SUCCESS)
}

fn warn_of_what_was_left(report: &Report) {
    let Report { strays, mounts, linked_outside, .. } = report;
    if report.maybe_twice {
        output::warning(
            "some of this tree seems to have been shifted before, and moves twice\n  \
             help: the same command with the two maps swapped undoes a shift",
        );
    }
    if strays.count > 0 {
        output::warning(format_args!(
            "ids outside the source map, or with no place in the target, are left in {} places{strays}",
            strays.count
        ));
    }
    if mounts.count > 0 {
        output::warning(format_args!("{} mount points are left, with all below them{mounts}", mounts.count));
    }
    if *linked_outside > 0 {
        output::warning(format_args!("{linked_outside} files are left, since they have hard links outside the tree"));
    }
}

fn to_json(report: &Report, dry_run: bool) -> serde_json::Value {
    fn sample<T>(sample: &Sample<T>, case: impl Fn(&T) -> serde_json::Value) -> serde_json::Value {
        json!({ "count": sample.count, "first": sample.first.iter().map(case).collect::<Vec<_>>() })
    }
    json!({
        "dry_run": dry_run,
        "resumed": report.resumed,
        "already_done": report.already_done,
        "maybe_twice": report.maybe_twice,
        "files": report.inodes,
        "shifted": report.shifted,
        "linked_outside": report.linked_outside,
        "left": sample(&report.strays, |it| json!({ "kind": it.kind, "id": it.id, "path": Printable::path(&it.path) })),
        "mounts": sample(&report.mounts, |path| json!({ "path": Printable::path(path) })),
        "failures": sample(&report.failures, |it| json!({ "path": Printable::path(&it.path), "error": it.errno.desc() })),
    })
}
