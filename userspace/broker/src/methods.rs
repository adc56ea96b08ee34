//! The table of methods, and `org.varlink.service`.

use isons_idmap::Printable;
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::refusal::{Refusal, Result};
use crate::{BROKER, MOUNT_FILE_SYSTEM, NAMESPACE_RESOURCE, SERVICE, USER_DATABASE};
use crate::{cgroup, directory, foreign, grant, image, lend, network, supply, userdb};

type Method = fn(&Broker, &mut Call) -> Result<Answer>;

const INTERFACES: [(&str, &str); 5] = [
    (BROKER, include_str!("../interfaces/io.isons.Broker.varlink")),
    (MOUNT_FILE_SYSTEM, include_str!("../interfaces/io.systemd.MountFileSystem.varlink")),
    (NAMESPACE_RESOURCE, include_str!("../interfaces/io.systemd.NamespaceResource.varlink")),
    (USER_DATABASE, include_str!("../interfaces/io.systemd.UserDatabase.varlink")),
    (SERVICE, include_str!("../interfaces/org.varlink.service.varlink")),
];

fn find(interface: &str, method: &str) -> Option<Method> {
    Some(match (interface, method) {
        (SERVICE, "GetInfo") => info,
        (SERVICE, "GetInterfaceDescription") => describe,
        (BROKER, "GetPool") => supply::describe,
        (NAMESPACE_RESOURCE, "AllocateUserRange") => lend::allocate,
        (NAMESPACE_RESOURCE, "RegisterUserNamespace") => lend::register,
        (NAMESPACE_RESOURCE, "AddMountToUserNamespace") => grant::add_mount,
        (NAMESPACE_RESOURCE, "AddControlGroupToUserNamespace") => cgroup::delegate,
        (NAMESPACE_RESOURCE, "AddNetworkToUserNamespace") => network::add_link,
        (MOUNT_FILE_SYSTEM, "MountDirectory") => directory::mount,
        (MOUNT_FILE_SYSTEM, "MakeDirectory") => foreign::make_directory,
        (MOUNT_FILE_SYSTEM, "MountImage") => image::mount,
        (USER_DATABASE, "GetUserRecord") => userdb::user,
        (USER_DATABASE, "GetGroupRecord") => userdb::group,
        (USER_DATABASE, "GetMemberships") => userdb::memberships,
        _ => return None,
    })
}

pub(crate) fn dispatch(broker: &Broker, name: &str, mut call: Call) -> Result<Answer> {
    let (interface, method) = name.rsplit_once('.').unwrap_or_default();
    let method = find(interface, method).ok_or_else(|| Refusal::not_implemented(name))?;
    if matches!(interface, NAMESPACE_RESOURCE | MOUNT_FILE_SYSTEM) {
        if call.peer.may_be_isolated {
            let reason = "the process that connected is in an isolated namespace, or has exited; call from outside";
            return Err(Refusal::denied(reason));
        }
        // One with a delegator is judged along with the namespace that it passes.
        if call.peer.delegator.is_none() {
            call.require_lasting_ids()?;
        }
    }
    method(broker, &mut call).inspect_err(|refusal| {
        if let Some(reason) = refusal.reason() {
            // Anyone can provoke this as often as they like, so it is not logged by default.
            tracing::debug!("refused {name} to uid {}: {}", call.peer.uid, Printable::new(reason));
        }
    })
}

fn info(_: &Broker, _: &mut Call) -> Result<Answer> {
    let info = json!({
        "vendor": "isons",
        "product": "isons daemon",
        "version": env!("CARGO_PKG_VERSION"),
        "url": "man:isons-daemon(1)",
        "interfaces": INTERFACES.map(|(name, _)| name),
    });
    Ok(info.into())
}

fn describe(_: &Broker, call: &mut Call) -> Result<Answer> {
    let wanted: String = call.take("interface")?;
    match INTERFACES.iter().find(|(name, _)| *name == wanted) {
        Some((_, description)) => Ok(json!({ "description": description }).into()),
        None => Err(Refusal::no_interface(&wanted)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_method_that_is_described_is_implemented() {
        let mut methods = 0;
        for (interface, description) in INTERFACES {
            for line in description.lines().filter_map(|line| line.strip_prefix("method ")) {
                let (method, _) = line.split_once('(').unwrap();
                assert!(find(interface, method).is_some(), "{interface}.{method}");
                methods += 1;
            }
        }
        assert_eq!(methods, 14);
    }
}
