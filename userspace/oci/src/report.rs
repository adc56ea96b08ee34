//! Telling the engine what went wrong.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::time::SystemTime;

use anyhow::Result;
use serde_json::json;

use crate::args::Globals;

/// podman shows the runtime's stderr. containerd, and so Docker, shows the last error in the log.
pub(crate) fn error(globals: &Globals, error: &anyhow::Error) {
    // Engines show one line.
    let message = format!("isons-oci: {error:#}").lines().map(str::trim).collect::<Vec<_>>().join("; ");
    // If these fail, there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{message}");
    if let Some(path) = &globals.log {
        let time = humantime::format_rfc3339(SystemTime::now()).to_string();
        let line = match globals.json_log {
            true => format!("{}\n", json!({ "level": "error", "msg": message, "time": time })),
            false => format!("{time}: {message}\n"),
        };
        let log = File::options().create(true).append(true).mode(0o600).open(path);
        let _ = log.and_then(|mut log| log.write_all(line.as_bytes()));
    }
}

/// Prints a line, and returns the status of success.
pub(crate) fn print(text: &str) -> Result<u8> {
    writeln!(io::stdout(), "{text}")?;
    Ok(0)
}

/// The next step for a container that cannot work in a user namespace.
pub(crate) const OTHER_RUNTIME: &str = "run this container with the engine's other runtime";
