//! `isons map`.

mod check;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{anyhow, ensure};
use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use isons_idmap::written::{Format, WrittenMap};
use isons_idmap::{IdKind, IdMap, IdRange, Kind, MapError, Maps, Printable, Uids};
use isons_ranges::{Host, MapArg, Raw, Warned};

use crate::output::{self, warn};

pub(super) const MAP_HELP: &str = "MAP is one of:
  START:COUNT                          ids from 0 are the host's from START
  [u:|g:|b:]INSIDE:OUTSIDE:COUNT,...   extents for uids, gids or both
  host, foreign                        every id as itself; systemd's range for container trees
  NAME                                 a named range, or `default`
  @FILE, @-                            an LXC, Proxmox, LXD or OCI config, or a uid_map";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  isons map check @/etc/pve/lxc/101.conf
  isons map convert web --format podman
  isons map compose --base 1000000:65536 --raw raw.idmap --kind uid
  isons map fakeroot alice --kind gid")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print the extents, or the findings, as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Give each reason for which the kernel or newuidmap would refuse a map
    #[command(after_help = format!("{MAP_HELP}\n\nExamples:
  isons map check @/etc/pve/lxc/101.conf
  isons map check 0:1000:1,1:100000:65536 --user alice"))]
    Check {
        /// The map to judge
        #[arg(value_parser = OsStringValueParser::new().try_map(MapArg::parse))]
        map: MapArg,
        /// Who would run newuidmap and newgidmap, by name or uid [default: root]
        #[arg(long)]
        user: Option<String>,
    },
    /// Print a map as another tool writes it
    #[command(after_help = format!("{MAP_HELP}\n\nExample:\n  isons map convert @config.json --format lxc"))]
    Convert {
        /// The map to print
        #[arg(value_parser = OsStringValueParser::new().try_map(MapArg::parse))]
        map: MapArg,
        #[command(flatten)]
        form: Form,
    },
    /// Print the map of a base range, with the holes that raw.idmap lines cut
    #[command(after_help = "Examples:
  echo 'both 1000 1000' | isons map compose --base 1000000:65536 --raw /dev/stdin --kind uid
  isons map compose --base 100000:65536 --raw raw.idmap --format lxc")]
    Compose(Compose),
    /// Print the map that makes a user root over their subordinate ids
    #[command(after_help = "Example:\n  isons map fakeroot alice --kind uid")]
    Fakeroot {
        /// A user name or uid
        user: String,
        #[command(flatten)]
        form: Form,
    },
}

#[derive(clap::Args)]
#[group(required = true)]
struct Form {
    /// Print only this map; without --format, in the kernel's form
    #[arg(long, value_name = "uid|gid")]
    kind: Option<Kind>,
    /// Whose way of writing a map to use
    #[arg(long, value_name = "F", value_parser = format_parser())]
    format: Option<Format>,
}

#[derive(clap::Args)]
struct Compose {
    /// The host ids that inside ids map to, from 0 upwards
    #[arg(long, value_name = "START:COUNT")]
    base: IdRange<Uids>,
    /// Lines of `uid|gid|both HOST CONTAINER`, as in LXD's raw.idmap
    #[arg(long, value_name = "FILE")]
    raw: Option<PathBuf>,
    /// The parent namespace's map, such as /proc/self/uid_map; extents are split to fit it
    #[arg(long, value_name = "FILE")]
    parent: Option<PathBuf>,
    #[command(flatten)]
    form: Form,
}

pub(super) fn format_parser() -> impl TypedValueParser<Value = Format> {
    PossibleValuesParser::new(Format::NAMED.iter().map(|(name, _)| name)).try_map(|name| name.parse())
}

/// Reads a MAP, and prints the warnings about it.
pub(super) fn load(host: &Host, map: &MapArg) -> anyhow::Result<WrittenMap> {
    report(map, host.load_map(map))
}

/// Prints the warnings about a MAP that has been read.
pub(super) fn report(map: &MapArg, loaded: isons_ranges::Result<Warned<WrittenMap>>) -> anyhow::Result<WrittenMap> {
    match loaded {
        Err(error) if map.is_number() => clap::Error::raw(ErrorKind::InvalidValue, format!("{error}\n")).exit(),
        loaded => Ok(warn(loaded?)),
    }
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    let (maps, form) = match args.command {
        Command::Check { map, user } => return check::run(&host, &map, user.as_deref(), args.json),
        Command::Convert { map, form } => {
            let written = load(&host, &map)?;
            let maps = written.maps()?;
            let lacks_a_kind = form.kind.is_none() && (maps.uid.is_empty() || maps.gid.is_empty());
            let no_root = written.no_root_warnings().into_iter().filter(|_| lacks_a_kind);
            written.faults().into_iter().chain(written.host_root_warnings()).chain(no_root).for_each(output::warning);
            (form.wanted(|| Ok(maps.uid), || Ok(maps.gid))?, form)
        }
        Command::Compose(compose) => (compose.maps(&host)?, compose.form),
        Command::Fakeroot { user, form } => {
            let user = host.user(&user)?;
            let uid = || Ok(warn(host.fakeroot_map(&user, user.uid)?));
            (form.wanted(uid, || Ok(warn(host.fakeroot_map(&user, user.gid)?)))?, form)
        }
    };
    match (form.format, form.kind) {
        (Some(format), _) => output::line(format.print(&maps).trim_end())?,
        (None, Some(Kind::Gid)) => print_for_kernel(&maps.gid, args.json)?,
        (None, _) => print_for_kernel(&maps.uid, args.json)?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Form {
    /// Makes the maps that are to be printed, and leaves any other empty.
    fn wanted(
        &self,
        uid: impl FnOnce() -> anyhow::Result<isons_idmap::UidMap>,
        gid: impl FnOnce() -> anyhow::Result<isons_idmap::GidMap>,
    ) -> anyhow::Result<Maps> {
        Ok(Maps {
            uid: if self.kind == Some(Kind::Gid) { IdMap::default() } else { uid()? },
            gid: if self.kind == Some(Kind::Uid) { IdMap::default() } else { gid()? },
        })
    }
}

impl Compose {
    fn maps(&self, host: &Host) -> anyhow::Result<Maps> {
        let raw = self.raw.as_deref().map(Raw::read).transpose()?.unwrap_or_default();
        let maps = self.form.wanted(|| Ok(raw.compose(self.base)?), || Ok(raw.compose(self.base.cast())?))?;
        let Some(path) = &self.parent else {
            WrittenMap::from(&maps).host_root_warnings().iter().for_each(output::warning);
            return Ok(maps);
        };
        let parent = host.read_map_file(path)?;
        parent.warnings().iter().for_each(output::warning);
        let parent = parent.maps()?;
        self.form.wanted(|| split(&maps.uid, &parent.uid, path), || split(&maps.gid, &parent.gid, path))
    }
}

fn split<K: IdKind>(map: &IdMap<K>, parent: &IdMap<K>, path: &Path) -> anyhow::Result<IdMap<K>> {
    let shown = Printable::path(path);
    ensure!(!parent.is_empty(), "{shown} holds no map\n  help: write the parent namespace's map first");
    let split = map.split_for(parent).and_then(|split| split.kernel_text().map(|_| split));
    split.map_err(|error| {
        let message = match error {
            MapError::NotInParent(_) => {
                format!("{shown}: {error}\n  help: use only ids from the first column of the parent's map")
            }
            _ => format!("{shown}: once split to fit the parent, {error}"),
        };
        anyhow!(error).context(message)
    })
}

fn print_for_kernel<K: IdKind>(map: &IdMap<K>, json: bool) -> anyhow::Result<()> {
    let text = map.kernel_text()?;
    if json {
        return Ok(output::json(map)?);
    }
    // In one write, as the kernel wants it if stdout is a uid_map.
    let mut out = output::stdout();
    out.write_all(text.as_bytes())?;
    Ok(out.flush()?)
}
