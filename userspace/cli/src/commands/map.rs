//! `isons map`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{anyhow, ensure};
use isons_idmap::accounts::User;
use isons_idmap::{Gids, Id, IdKind, IdMap, IdRange, Kind, MapError, Printable, Uids};
use isons_ranges::{Host, Raw, read_input};

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  isons map compose --base 1000000:65536 --raw raw.idmap --kind uid
  isons map fakeroot alice --kind gid")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print the extents as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the map of a base range, with the holes that raw.idmap lines cut
    #[command(after_help = "Example:
  echo 'both 1000 1000' | isons map compose --base 1000000:65536 --raw /dev/stdin --kind uid")]
    Compose(Compose),
    /// Print the map that makes a user root over their subordinate ids
    #[command(after_help = "Example:\n  isons map fakeroot alice --kind uid")]
    Fakeroot {
        /// A user name or uid
        user: String,
        /// Which map to print
        #[arg(long, value_name = "uid|gid")]
        kind: Kind,
    },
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
    /// Which map to print
    #[arg(long, value_name = "uid|gid")]
    kind: Kind,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Compose(compose) => match compose.kind {
            Kind::Uid => print(&compose.map::<Uids>()?, args.json),
            Kind::Gid => print(&compose.map::<Gids>()?, args.json),
        },
        Command::Fakeroot { user, kind } => {
            let host = Host::new(root)?;
            let user = host.user(&user)?;
            match kind {
                Kind::Uid => print(&fakeroot(&host, &user, user.uid)?, args.json),
                Kind::Gid => print(&fakeroot(&host, &user, user.gid)?, args.json),
            }
        }
    }
}

impl Compose {
    fn map<K: IdKind>(&self) -> anyhow::Result<IdMap<K>> {
        let raw = self.raw.as_deref().map(Raw::read).transpose()?;
        let map = raw.unwrap_or_default().compose(self.base.cast())?;
        let Some(path) = &self.parent else {
            return Ok(map);
        };
        let shown = Printable::path(path);
        let parent = IdMap::<K>::parse(read_input(path)?).map_err(|error| match error {
            MapError::Line { line, reason } => anyhow!("{shown}:{line}: {reason}"),
            error => anyhow!("{shown}: {error}"),
        })?;
        ensure!(!parent.is_empty(), "{shown} holds no map\n  help: write the parent namespace's map first");
        map.split_for(&parent).map_err(|error| match error {
            MapError::NotInParent(_) => {
                anyhow!("{shown}: {error}\n  help: use only ids from the first column of the parent's map")
            }
            error => anyhow!("{shown}: once split to fit the parent, {error}"),
        })
    }
}

fn fakeroot<K: IdKind>(host: &Host, user: &User, own: Id<K>) -> anyhow::Result<IdMap<K>> {
    let map = host.fakeroot_map(user, own)?;
    map.warnings.iter().for_each(output::warning);
    Ok(map.value)
}

fn print<K: IdKind>(map: &IdMap<K>, json: bool) -> anyhow::Result<ExitCode> {
    let text = map.kernel_text()?;
    if json {
        output::json(map)?;
    } else {
        // In one write, as the kernel wants it if stdout is a uid_map.
        let mut out = output::stdout();
        out.write_all(text.as_bytes())?;
        out.flush()?;
    }
    Ok(ExitCode::SUCCESS)
}
