//! `isons who`.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use isons_idmap::{Gids, Id, IdKind, IdMap, IdRange, Kind, Maps, Printable, Uids};
use isons_oci::Container;
use isons_ranges::{Holder, Host, Party};
use isons_sys::scan::{self, Scan};
use serde::Serialize;

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "The status is 1 if nothing holds the id.\n\nExample:\n  isons who 165536 --kind uid")]
pub(crate) struct Args {
    /// A uid or gid of the host
    id: u32,

    /// Only `uid` or only `gid`
    #[arg(long)]
    kind: Option<Kind>,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    id: u32,
    uid: Vec<Holder<Uids>>,
    gid: Vec<Holder<Gids>>,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    let live = if root.is_some() { Scan::default() } else { scan::scan()? };
    let report = Report {
        id: args.id,
        uid: holders(&args, &host, &live, |maps| &maps.uid)?,
        gid: holders(&args, &host, &live, |maps| &maps.gid)?,
    };
    if args.json {
        output::json(&report)?;
    } else {
        print(args.id, &report.uid).and_then(|()| print(args.id, &report.gid))?;
    }
    if live.hidden != 0 && !nix::unistd::geteuid().is_root() {
        output::warning("only root can see other users' namespaces");
    }
    if report.uid.len() + report.gid.len() != 0 {
        return Ok(ExitCode::SUCCESS);
    }
    match host.set_aside_for(Id::new(args.id)) {
        Some(Holder { party, ids }) => anyhow::bail!("the id {} is not in use, but lies in {party}, {ids}", args.id),
        None => anyhow::bail!("nothing holds the id {}", args.id),
    }
}

/// Live namespaces first, outermost first.
fn holders<K: IdKind>(
    args: &Args,
    host: &Host,
    live: &Scan,
    map: fn(&Maps) -> &IdMap<K>,
) -> anyhow::Result<Vec<Holder<K>>> {
    if args.kind.is_some_and(|kind| kind != K::KIND) {
        return Ok(Vec::new());
    }
    let id = Id::new(args.id);
    let containers = isons_oci::containers();
    let below_ours = live.namespaces.iter().filter(|namespace| namespace.parent.is_some());
    let namespaces = below_ours.filter_map(|namespace| {
        let mapped = map(&namespace.maps).extents().iter().map(|extent| extent.outside()).find(|ids| ids.contains(id));
        // An isolated container maps nothing, and shows on the host as its owner.
        let owns = |it: &Container| it.namespace == namespace.inode && it.owner == args.id && it.owner != 0;
        let ids = mapped.or(IdRange::single(id).filter(|_| containers.iter().any(owns)))?;
        let pid = namespace.pids.first().copied();
        let comm = pid.and_then(|pid| fs::read(format!("/proc/{pid}/comm")).ok());
        let comm = comm.map(|comm| Printable::new(comm.trim_ascii_end()).to_string());
        Some(Holder {
            party: Party::Namespace { inode: namespace.inode, owner_uid: namespace.owner_uid, pid, comm },
            ids,
        })
    });
    let named = namespaces.flat_map(|holder| {
        let is_in = |container: &&Container| matches!(holder.party, Party::Namespace { inode, .. } if inode == container.namespace);
        let parties = containers.iter().filter(is_in).map(|it| Party::Container { id: it.id.clone(), name: it.name.clone() });
        let parties: Vec<_> = parties.collect();
        parties.into_iter().chain([holder.party]).map(move |party| Holder { party, ids: holder.ids })
    });
    let mut holders: Vec<_> = named.collect();
    if holders.is_empty() && !live.namespaces.is_empty() {
        let reserving = isons_oci::reserving(args.id).into_iter();
        holders.extend(reserving.map(|Holder { party, ids }| Holder { party, ids: ids.cast() }));
    }
    holders.extend(host.holders(id)?);
    Ok(holders)
}

fn print<K: IdKind>(id: u32, holders: &[Holder<K>]) -> io::Result<()> {
    let mut out = output::stdout();
    for Holder { party, ids } in holders {
        let range = if ids.count() > 1 { format!(", as one of {}", ids.labelled()) } else { String::new() };
        writeln!(out, "{} {id} is held by {party}{range}", K::KIND)?;
    }
    out.flush()
}
