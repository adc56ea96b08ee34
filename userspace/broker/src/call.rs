//! One call: who made it, its parameters and descriptors, and the answer.

use std::os::fd::OwnedFd;

use isons_idmap::Printable;
use isons_sys::ns::UserNs;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::peer::Peer;
use crate::refusal::{Refusal, Result};
use crate::wire::Object;

pub(crate) const NAMESPACE: &str = "userNamespaceFileDescriptor";

pub(crate) struct Call {
    pub(crate) peer: Peer,
    fields: Object,
    fds: Vec<Option<OwnedFd>>,
}

impl Call {
    pub(crate) fn new(peer: Peer, mut fields: Object, fds: Vec<OwnedFd>) -> Self {
        fields.retain(|_, value| !value.is_null());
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

    /// Takes the user namespace, which must be the caller's and lie directly below the host's.
    ///
    /// The owner of such a namespace has every capability in it, so it gains nothing by what is done
    /// to the namespace in its name.
    pub(crate) fn namespace(&mut self) -> Result<UserNs> {
        let invalid = |reason| Refusal::invalid(NAMESPACE, reason);
        let namespace = UserNs::from_fd(self.descriptor(NAMESPACE)?)
            .map_err(|_| invalid("the descriptor is not a user namespace"))?;
        let Some(parent) = namespace.parent()? else {
            return Err(invalid("that is the host's user namespace; make a new one"));
        };
        if parent.inode() != crate::HOST_NAMESPACE {
            return Err(invalid("the user namespace is nested; the broker serves only the host's children"));
        }
        if !self.peer.is_root() && namespace.owner()?.as_raw() != self.peer.uid {
            return Err(invalid("the user namespace belongs to another user"));
        }
        Ok(namespace)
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
