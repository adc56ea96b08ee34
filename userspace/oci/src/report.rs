//! Telling the engine what went wrong.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::json;

use crate::args::Globals;

/// podman shows the runtime's stderr. containerd, and so Docker, shows the last error in the log.
pub(crate) fn error(globals: &Globals, error: &anyhow::Error) {
    // Engines show one line.
    let message = format!("isons-oci: {error:#}").lines().map(str::trim).collect::<Vec<_>>().join("; ");
    // If this fails, there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{message}");
    log(globals, "error", &message);
}

/// For a container that goes on to run. stderr is the container's own by then, and the engine's log goes with the
/// container, so the system's log gets it too.
pub(crate) fn warning(globals: &Globals, message: &str) {
    const DAEMON_WARNING: u8 = 28;
    let entry = format!("<{DAEMON_WARNING}>isons-oci[{}]: {message}", std::process::id());
    // A host need not have such a log, and one that is stuck must not hold up a start.
    let _ = UnixDatagram::unbound().and_then(|socket| {
        socket.set_write_timeout(Some(Duration::from_secs(1)))?;
        socket.send_to(entry.as_bytes(), "/dev/log")
    });
    log(globals, "warning", &format!("isons-oci: {message}"));
}

fn log(globals: &Globals, level: &str, message: &str) {
    let Some(path) = &globals.log else { return };
    let time = humantime::format_rfc3339(SystemTime::now()).to_string();
    let line = match globals.json_log {
        true => format!("{}\n", json!({ "level": level, "msg": message, "time": time })),
        false => format!("{time}: {message}\n"),
    };
    let log = File::options().create(true).append(true).mode(0o600).open(path);
    let _ = log.and_then(|mut log| log.write_all(line.as_bytes()));
}

/// Prints a line, and returns the status of success.
pub(crate) fn print(text: &str) -> Result<u8> {
    writeln!(io::stdout(), "{text}")?;
    Ok(0)
}

/// The next step for a container that cannot work in a user namespace.
pub(crate) const OTHER_RUNTIME: &str = "run this container with the engine's other runtime";
