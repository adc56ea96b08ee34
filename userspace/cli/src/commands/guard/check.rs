//! `isons guard check`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use isons_guard::Policy;
use isons_ranges::Host;

use crate::output;

#[derive(clap::Args)]
pub(super) struct Args {
    /// `strict`, `compatible` or a TOML file [default: /etc/isons/guard.toml if it exists, else strict]
    policy: Option<PathBuf>,
}

pub(super) fn run(args: Args, root: Option<&Path>, json: bool) -> anyhow::Result<ExitCode> {
    let name = args.policy.or_else(|| Policy::default_file(root.unwrap_or("/".as_ref()))).unwrap_or("strict".into());
    let host = Host::new(root)?;
    let policy = Policy::named_with(&name, &|owner| Some(host.user(owner).ok()?.uid.get()))?;
    let (name, base, rules) = (policy.name(), policy.base_name(), policy.rule_count());
    if json {
        output::json(&serde_json::json!({"policy": name, "base": base, "rules": rules}))?;
    } else {
        let plural = if rules == 1 { "" } else { "s" };
        output::line(format_args!("policy {name} is valid: base {base}, {rules} rule{plural}"))?;
    }
    Ok(ExitCode::SUCCESS)
}
