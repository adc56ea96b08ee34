//! A network namespace's sysctls, where root inside cannot set them as they stand.

use std::collections::BTreeMap;

use super::Namespace;
use crate::config::Config;
use crate::facts::{Facts, Whose};

pub(crate) const PING_GROUPS: &str = "net.ipv4.ping_group_range";
const FIRST_FREE_PORT: &str = "net.ipv4.ip_unprivileged_port_start";

/// Returns those that must be set from outside, and takes them out of the edited config.
pub(super) fn plan(config: &mut Config, namespace: &Namespace, facts: &Facts) -> BTreeMap<String, String> {
    let mut sysctls = config.spec.linux.sysctl.clone();
    sysctls.retain(|key, _| key.starts_with("net.") || key.starts_with("net/"));
    // Docker lets every gid ping, and the kernel refuses a bound that the namespace lacks.
    if let (Some(value), Some(ids)) = (sysctls.get_mut(PING_GROUPS), namespace.ids())
        && let [Ok(low), Ok(high)] = value.split_whitespace().map(str::parse).collect::<Vec<_>>()[..]
    {
        let (low, high) = ids.clamp_gids(low, high).unwrap_or((1, 0));
        *value = format!("{low} {high}");
        config.edited["linux"]["sysctl"][PING_GROUPS] = value.as_str().into();
    }
    if facts.sharing.network != Whose::Lent {
        return BTreeMap::new();
    }
    // Capabilities do not reach a namespace of the host's, so this stands in for one, as it does under Docker.
    if config.spec.may_have("CAP_NET_BIND_SERVICE") {
        sysctls.entry(FIRST_FREE_PORT.to_owned()).or_insert("0".to_owned());
    }
    sysctls.keys().for_each(|key| config.remove_sysctl(key));
    sysctls
}
