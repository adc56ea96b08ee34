//! The check of `isons doctor` on the settings that the guard will get at the next boot.

use std::path::Path;

use clap::{Args, FromArgMatches};
use isons_doctor::{Files, Outcome};
use isons_guard::Policy;
use isons_idmap::{Printable, text};
use isons_ranges::Host;

use super::start;

const DEFAULTS: &str = "etc/default/isons";
const MODE: &str = "ISONS_GUARD_MODE";
const OPTIONS: &str = "ISONS_GUARD_OPTIONS";
const FIX: &str = "put it right, and run `systemctl restart isons-guard`; until then, a boot takes the last settings that were accepted";

pub(crate) fn check(host: &Host) -> Outcome {
    let options = match options(&host.text(DEFAULTS.as_ref()).unwrap_or_default()) {
        Ok(options) => options,
        Err(cause) => return Outcome::fault(format_args!("/{DEFAULTS}: {}", Printable::new(&cause)), FIX),
    };
    let root = host.locate("".as_ref()).unwrap_or_default();
    let under_root = |name: std::path::PathBuf| if name.has_root() { host.locate(&name).unwrap_or(name) } else { name };
    let Some(name) = options.policy.map(under_root).or_else(|| Policy::default_file(&root)) else {
        return Outcome::ok("there is no policy file");
    };
    if is_hidden(&name) {
        return Outcome::unknown(format_args!("only root can read {}", Printable::path(&name)));
    }
    match Policy::named_with(&name, &|owner| Some(host.user(owner).ok()?.uid.get())) {
        Ok(policy) => Outcome::ok(format_args!("the policy {} is valid", policy.name())),
        Err(fault) => Outcome::fault(fault, FIX),
    }
}

fn is_hidden(file: &Path) -> bool {
    file.has_root()
        && std::fs::File::open(file).is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
}

/// What the package's unit passes to `isons guard start`.
fn options(defaults: &str) -> Result<start::Args, String> {
    let (mut mode, mut more) = ("keep", "");
    for (number, line, has_comment) in text::lines_and_comments(defaults) {
        let (key, value) = line.split_once('=').unwrap_or((line, ""));
        let value = value.trim().trim_matches(['"', '\'']);
        match key.trim() {
            MODE | OPTIONS if has_comment => {
                return Err(format!("line {number}: systemd takes no comment after a value"));
            }
            MODE => mode = value,
            OPTIONS => more = value,
            key if key.contains("ISONS_G") => {
                return Err(format!("line {number}: `{key}` is neither {MODE} nor {OPTIONS}"));
            }
            _ => {}
        }
    }
    let words = ["start", "--mode", mode].into_iter().chain(more.split_whitespace());
    let matches = start::Args::augment_args(clap::Command::new("start")).try_get_matches_from(words);
    matches
        .and_then(|matches| start::Args::from_arg_matches(&matches))
        .map_err(|error| error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned())
}
