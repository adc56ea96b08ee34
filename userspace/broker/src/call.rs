//! One call: who made it, its parameters and descriptors, and the answer.

use std::os::fd::OwnedFd;

use isons_idmap::Printable;
use isons_sys::ns::UserNs;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::peer::Peer;
use crate::refusal::{Refusal, Result};
use crate::wire::Object;
use crate::{HOST_NAMESPACE, lock};

pub(crate) const NAMESPACE: &str = "userNamespaceFileDescriptor";

pub(crate) struct Call {
    pub(crate) peer: Peer,
    fields: Object,
    fds: Vec<Option<OwnedFd>>,
}

impl Call {
    pub(crate) fn new(peer: Peer, mut fields: Object, fds: Vec<OwnedFd>) -> Self {
        // There is no polkit here, so nobody is ever asked.
        fields.retain(|name, value| !value.is_null() && name != "allowInteractiveAuthentication");
        let fds = fds.into_iter().map(Some).collect();
        Self { peer, fields, fds }
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.fields.contains_key(name)
    }

    /// Takes a field. Ask for an `Option` if it may be absent.
    pub(crate) fn take<T: DeserializeOwned>(&mut self, name: &str) -> Result<T> {
        let value = self.fields.remove(name).unwrap_or_default();
        let fault = if value.is_null() { "is missing" } else { "has the wrong type or is out of range" };
        serde_json::from_value(value).map_err(|_| Refusal::invalid(name, format_args!("{name} {fault}")))
    }

    pub(crate) fn flag(&mut self, name: &str) -> Result<bool> {
        self.take(name).map(Option::unwrap_or_default)
    }

    /// Takes the descriptor whose index a field holds.
    pub(crate) fn descriptor(&mut self, name: &str) -> Result<OwnedFd> {
        let index: usize = self.take(name)?;
        self.fds
            .get_mut(index)
            .and_then(Option::take)
            .ok_or_else(|| Refusal::invalid(name, format_args!("the call came with no descriptor {index} for {name}")))
    }

    /// Takes the user namespace, which must be the caller's. It must lie directly below the host's, or within
    /// one that has its maps from the broker.
    ///
    /// The owner of such a namespace has every capability in it, so it gains nothing by what is done
    /// to the namespace in its name.
    pub(crate) fn namespace(&mut self, broker: &Broker) -> Result<UserNs> {
        let namespace = self.namespace_unless_the_hosts(broker)?;
        namespace.ok_or_else(|| Refusal::invalid(NAMESPACE, "that is the host's user namespace; make a new one"))
    }

    /// For a mount, where the host's own namespace counts as none.
    pub(crate) fn optional_namespace(&mut self, broker: &Broker) -> Result<Option<UserNs>> {
        let namespace = if self.has(NAMESPACE) { self.namespace_unless_the_hosts(broker)? } else { None };
        if namespace.is_none() {
            self.require_lasting_ids()?;
        }
        Ok(namespace)
    }

    fn namespace_unless_the_hosts(&mut self, broker: &Broker) -> Result<Option<UserNs>> {
        let invalid = |reason| Refusal::invalid(NAMESPACE, reason);
        let namespace = UserNs::from_fd(self.descriptor(NAMESPACE)?)
            .map_err(|_| invalid("the descriptor is not a user namespace"))?;
        if namespace.inode() == HOST_NAMESPACE {
            return Ok(None);
        }
        if !self.peer.is_root() && namespace.owner()?.as_raw() != self.peer.uid {
            return Err(invalid("the user namespace belongs to another user"));
        }
        let Some(outermost) = outermost_ancestor(&namespace)? else {
            return self.require_lasting_ids().map(|()| Some(namespace));
        };
        let lease = lock(&broker.leases).find(&outermost)?.filter(|it| it.is_allocated()).map(|it| it.serial);
        if lease.is_none() {
            return Err(invalid("the user namespace is nested in one that does not have its maps from the broker"));
        } else if lease != self.peer.delegator {
            self.require_lasting_ids()?;
        }
        Ok(Some(namespace))
    }

    /// Refuses a caller whose uid or gid means someone else tomorrow.
    pub(crate) fn require_lasting_ids(&self) -> Result<()> {
        match self.peer.is_transient {
            true => {
                Err(Refusal::denied("the caller's own uid or gid is lent or foreign; call from outside the container"))
            }
            false => Ok(()),
        }
    }

    /// Refuses a field that nothing took, unless it asks for nothing. A newer client may want what
    /// this broker cannot give, and must not be told that it got it.
    pub(crate) fn finish(&mut self) -> Result<()> {
        let asks = |value: &Value| *value != false && *value != 0;
        match self.fields.iter().find(|(_, value)| asks(value)) {
            None => Ok(()),
            Some((name, _)) => {
                let reason = format!("this broker does not support {}", Printable::short(name));
                Err(Refusal::invalid(name, reason))
            }
        }
    }
}

/// The ancestor that is a child of the host's namespace. `None` if `namespace` is such a child itself.
fn outermost_ancestor(namespace: &UserNs) -> Result<Option<UserNs>> {
    let mut outermost = None;
    while let Some(parent) = outermost.as_ref().unwrap_or(namespace).parent()?
        && parent.inode() != HOST_NAMESPACE
    {
        outermost = Some(parent);
    }
    Ok(outermost)
}

pub(crate) struct Answer {
    pub(crate) fields: Value,
    pub(crate) fds: Vec<OwnedFd>,
}

impl Answer {
    pub(crate) fn empty() -> Self {
        json!({}).into()
    }
}

impl From<Value> for Answer {
    fn from(fields: Value) -> Self {
        let fds = Vec::new();
        Self { fields, fds }
    }
}
