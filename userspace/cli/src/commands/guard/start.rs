//! Which settings `isons guard start` puts in force. What is left out never weakens the guard.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use isons_doctor::Outcome;
use isons_guard::{Config, DEFAULT_CAPACITY, MAX_CAPACITY, Mode, Policy};
use isons_ranges::Host;

use super::{accepted, require_live, warn};
use crate::output;

const BOOT_OPTION: &str = "isons.guard";

#[derive(clap::Args)]
pub(super) struct Args {
    /// `audit` only records what `enforce` refuses; `keep` is the running mode, else the last accepted, else `audit`
    #[arg(long, default_value = "enforce", value_parser = mode_or_keep())]
    mode: std::option::Option<Mode>,

    /// `strict`, `compatible` or a TOML file [default: /etc/isons/guard.toml if it exists, else the running policy,
    /// else strict]
    #[arg(long)]
    pub(super) policy: Option<PathBuf>,

    /// How many namespaces may hold ids at once [default: as many as now, else 125000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_CAPACITY)))]
    capacity: Option<u32>,

    /// Keep these settings for `isons guard restore`, as the package's unit does
    #[arg(long)]
    remember: bool,

    #[command(flatten)]
    boot: BootOption,
}

#[derive(Clone, Copy, clap::Args)]
pub(super) struct BootOption {
    /// Obey the boot option isons.guard=audit or isons.guard=off, as the package's unit does
    #[arg(long)]
    obey_boot_option: bool,
}

fn mode_or_keep() -> impl TypedValueParser<Value = Option<Mode>> {
    PossibleValuesParser::new(["enforce", "audit", "keep"])
        .map(|word| [Mode::Enforce, Mode::Audit].into_iter().find(|mode| mode.to_string() == word))
}

/// Returns whether anything changed.
pub(super) fn run(args: Args, root: Option<&Path>) -> Result<bool> {
    if args.boot.keeps_the_guard_off() {
        return Ok(false);
    }
    let is_default = args.policy.is_none();
    let name = args.policy.or_else(|| Policy::default_file(root.unwrap_or("/".as_ref())));
    let named = name.as_deref().map(Policy::named).transpose().inspect_err(|_| {
        // A mistake in a stored policy must not leave the host with no guard.
        if root.is_none() && (is_default || args.remember || args.boot.obey_boot_option) {
            restore(args.boot, args.mode).map_err(output::warning).ok();
        }
    })?;
    require_live(root)?;

    let running = isons_guard::settings()?;
    let last_mode = || running.clone().or_else(accepted::read).map_or(Mode::Audit, |last| last.mode);
    let config = Config {
        mode: args.mode.unwrap_or_else(last_mode),
        capacity: args.capacity.or(running.as_ref().map(|it| it.capacity)).unwrap_or(DEFAULT_CAPACITY),
        policy: named.or(running.map(|it| it.policy)).unwrap_or_else(Policy::strict),
    };
    let changed = put_in_force(config.clone(), args.boot)?;
    if args.remember {
        accepted::write(config);
    } else if is_default && name.is_some() {
        // A mode that was given by hand lasts only until the next boot.
        accepted::write(Config { policy: config.policy.clone(), ..accepted::read().unwrap_or(config) });
    }
    Ok(changed)
}

/// Starts the guard as it was last accepted, but in `mode` if there is one. Returns false if it is running.
pub(super) fn restore(boot: BootOption, mode: Option<Mode>) -> Result<bool> {
    if boot.keeps_the_guard_off() || isons_guard::settings()?.is_some() {
        return Ok(false);
    }
    let first = || Config { mode: Mode::Audit, policy: Policy::strict(), capacity: DEFAULT_CAPACITY };
    let last = accepted::read().unwrap_or_else(first);
    let config = Config { mode: mode.unwrap_or(last.mode), ..last };
    let shown = format!("mode {}, policy {}", config.mode, config.policy.name());
    let changed = put_in_force(config, boot)?;
    output::warning(format_args!("the guard has started with the last settings that were accepted: {shown}"));
    Ok(changed)
}

pub(super) fn upgrade() -> Result<bool> {
    let changed = warn(isons_guard::upgrade()?);
    if let Some(running) = isons_guard::settings()?.filter(|_| accepted::read().is_none()) {
        accepted::write(running);
    }
    Ok(changed)
}

fn put_in_force(mut config: Config, boot: BootOption) -> Result<bool> {
    // Whoever mistypes its value still wants a host that boots.
    if boot.value().is_some() {
        output::warning(format_args!("the boot option {BOOT_OPTION} keeps the guard in audit mode"));
        config.mode = Mode::Audit;
    }
    if config.mode == Mode::Enforce && config.policy.base_name() == "strict" {
        let Outcome { detail, fix, .. } = isons_doctor::strict_policy(&Host::new(None)?);
        if let Some(fix) = fix {
            output::warning(format_args!("{detail}\n  help: {fix}"));
        }
    }
    Ok(warn(isons_guard::start(config)?))
}

impl BootOption {
    fn value(self) -> Option<String> {
        self.obey_boot_option.then(|| isons_sys::boot::option(BOOT_OPTION)).flatten()
    }

    fn keeps_the_guard_off(self) -> bool {
        let is_off = self.value().as_deref() == Some("off");
        if is_off {
            output::warning(format_args!("the boot option {BOOT_OPTION}=off keeps the guard from starting"));
        }
        is_off
    }
}
