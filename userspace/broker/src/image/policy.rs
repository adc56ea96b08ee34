//! A client's image policy, in the syntax of systemd.image-policy(7). It can only ask for less.

use isons_idmap::Printable;

use crate::refusal::{Refusal, Result};

/// What the broker itself insists on.
pub(super) const OURS: &str = "root=signed+absent:usr=signed+absent:=unused+absent";

/// Whether `policy` lets a signed, read-only partition be used as `designator`.
pub(super) fn allows(policy: &str, designator: &str) -> Result<bool> {
    match policy {
        "*" => return Ok(true),
        "" | "-" | "~" => return Ok(false),
        _ => {}
    }
    let (mut own, mut default) = (None, None);
    for rule in policy.split(':') {
        let (name, flags) = rule.split_once('=').ok_or_else(|| malformed(rule))?;
        let verdict = Some(flags_allow(flags)?);
        match name {
            "" => default = verdict,
            _ if name == designator => own = verdict,
            _ => {}
        }
    }
    Ok(own.or(default).unwrap_or(false))
}

fn flags_allow(flags: &str) -> Result<bool> {
    let (mut usable, mut limited, mut read_only, mut writable) = (false, false, false, false);
    for flag in flags.split('+').filter(|flag| !flag.is_empty()) {
        match flag {
            "signed" | "verity" | "unprotected" | "open" => usable = true,
            "encrypted" | "unused" | "absent" | "ignore" => limited = true,
            "read-only-on" => read_only = true,
            "read-only-off" => writable = true,
            "growfs-on" | "growfs-off" => {}
            _ => return Err(malformed(flag)),
        }
    }
    // A rule that names no protection allows any.
    Ok((usable || !limited) && (read_only || !writable))
}

fn malformed(part: &str) -> Refusal {
    Refusal::invalid("imagePolicy", format_args!("cannot read `{}` in the image policy", Printable::short(part)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_follows_its_own_rule_and_then_the_default() {
        for policy in ["*", OURS, "=open", "=ignore:root=verity", "root=", "root=signed+read-only-on"] {
            assert!(allows(policy, "root").unwrap(), "{policy}");
        }
        for policy in ["-", "~", "usr=signed", "root=encrypted:=open", "root=signed+read-only-off"] {
            assert!(!allows(policy, "root").unwrap(), "{policy}");
        }
        for policy in ["root", "root=singed", "root=signed:"] {
            assert!(allows(policy, "root").is_err(), "{policy}");
        }
    }
}
