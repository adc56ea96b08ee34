//! Who answers where systemd's clients look for ranges and mounts, and whether the broker has ids to lend.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use isons_idmap::Printable;
use serde_json::Value;

use crate::Outcome;
use crate::files::Host;

const SOCKETS: [&str; 2] = ["run/systemd/io.systemd.NamespaceResource", "run/systemd/io.systemd.MountFileSystem"];
const FIX: &str = "`systemctl enable --now isons-daemon-systemd.socket`, or run `isons daemon --serve-systemd-paths`";
const BROKER: &str = "/run/isons/broker";
const POOL_FIX: &str = "name ids that the directory never uses, as with `--pool 3221225472:268435456` in \
    ISONS_DAEMON_OPTIONS of /etc/default/isons, and restart the daemon";
/// A service manager may have to start the service first.
const PATIENCE: Duration = Duration::from_secs(45);
const MAX_REPLY_BYTES: u64 = 64 * 1024;

pub(crate) fn systemd_paths(host: Host<'_>) -> Outcome {
    if !host.is_live() {
        return Outcome::unknown("only a running host can be asked who listens");
    }
    let products = SOCKETS.map(|socket| product(&Path::new("/").join(socket)));
    let lines = SOCKETS.iter().zip(&products).map(|(socket, product)| match product {
        Ok(product) => format!("{} serves /{socket}", Printable::short(product)),
        Err(error) if is_nobody(error) => format!("nobody serves /{socket}"),
        Err(error) => format!("/{socket} does not answer: {error}"),
    });
    let detail = lines.collect::<Vec<_>>().join("\n");
    let is_ours = |product: &str| product.starts_with("isons");
    match &products {
        // Each would refuse, or fence in, what the other hands out.
        [Ok(ranges), Ok(mounts)] if is_ours(ranges) != is_ours(mounts) => Outcome::fault(detail, FIX),
        [Ok(_), Ok(_)] => Outcome::ok(detail),
        _ if products.iter().all(|product| product.as_ref().err().is_none_or(is_nobody)) => {
            Outcome::missing(detail, FIX)
        }
        _ => Outcome::unknown(detail),
    }
}

/// `source` is a directory service that need not list its accounts.
pub(crate) fn broker_pool(host: Host<'_>, source: &str) -> Outcome {
    let cause = format!("nsswitch.conf names `{}`, which need not list its accounts", Printable::short(source));
    let Some(Ok(reply)) = host.is_live().then(|| call(BROKER.as_ref(), "io.isons.Broker.GetPool")) else {
        return Outcome::unknown(format_args!("{cause}, so a broker needs `--pool`; none answers"));
    };
    match ["start", "count"].map(|field| reply["parameters"][field].as_u64()) {
        [Some(start), Some(count)] => Outcome::ok(format_args!("the broker lends from the named pool {start}:{count}")),
        _ if reply["error"] == "io.systemd.NamespaceResource.DynamicRangeUnavailable" => {
            Outcome::missing(format_args!("{cause}, so the broker lends nothing"), POOL_FIX)
        }
        _ => Outcome::unknown(format_args!("{cause}, and the broker does not say which ids it lends")),
    }
}

fn is_nobody(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
}

/// What the service calls itself.
fn product(socket: &Path) -> io::Result<String> {
    let reply = call(socket, "org.varlink.service.GetInfo")?;
    reply["parameters"]["product"].as_str().map(str::to_owned).ok_or_else(|| io::ErrorKind::InvalidData.into())
}

fn call(socket: &Path, method: &str) -> io::Result<Value> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{{\"method\":\"{method}\"}}\0").as_bytes())?;
    let mut reply = Vec::new();
    BufReader::new(stream.take(MAX_REPLY_BYTES)).read_until(0, &mut reply)?;
    Ok(serde_json::from_slice(reply.strip_suffix(b"\0").unwrap_or(&reply))?)
}
