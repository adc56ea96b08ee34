//! Whether the guard can run, by its own code.

use isons_doctor::{Check, Files, Outcome};
use isons_guard::Error;
use isons_ranges::Host;

/// Under `--root` there is no kernel to try, and the files alone decide.
pub(super) fn checks(host: &Host) -> Vec<Check> {
    let tried = host.is_live().then(|| Check { name: "guard", outcome: trial() });
    let settings = Check { name: "guard-settings", outcome: crate::commands::guard::check_stored_settings(host) };
    let strict = Check { name: "strict-policy", outcome: isons_doctor::strict_policy(host) };
    tried.into_iter().chain([settings, strict]).collect()
}

fn trial() -> Outcome {
    match isons_guard::prove() {
        Ok(()) => Outcome::ok("in a trial, the guard admitted a free map and refused an overlap"),
        Err(Error::NotRoot) => Outcome::unknown("the kernel has what the guard needs, but only root can try it out"),
        Err(error) => {
            let message = error.to_string();
            let (cause, fix) = message.rsplit_once("\n  help: ").unwrap_or((&message, "use a newer isons"));
            Outcome::missing(cause, fix)
        }
    }
}
