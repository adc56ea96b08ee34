//! The check of the runtime's settings file.

use isons_doctor::{Check, Outcome};
use isons_ranges::Host;

const FILE: &str = "etc/isons/oci.toml";

/// `None` on a host without the file.
pub(super) fn check(host: &Host) -> Option<Check> {
    let outcome = match host.read_file(FILE).transpose()?.map(|bytes| isons_oci::check_settings(&bytes)) {
        Ok(Ok(())) => Outcome::ok(format!("/{FILE} is valid")),
        Ok(Err(error)) => Outcome::fault(error, "correct the file; until then the runtime starts no container"),
        Err(error) => Outcome::unknown(error.to_string().lines().next().unwrap_or_default()),
    };
    Some(Check { name: "oci-settings", outcome })
}
