//! The errors that a call can end with.

use std::fmt::Display;

use nix::errno::Errno;
use serde_json::{Value, json};

use crate::wire::Response;
use crate::{MOUNT_FILE_SYSTEM, NAMESPACE_RESOURCE, SERVICE, USER_DATABASE};

pub(crate) type Result<T> = std::result::Result<T, Refusal>;

/// A varlink error. Names are systemd's; the `reason` field, meant for a person, is our addition.
#[derive(Debug)]
pub(crate) struct Refusal {
    name: String,
    fields: Value,
}

impl Refusal {
    fn new(interface: &str, name: &str, fields: Value) -> Self {
        let name = format!("{interface}.{name}");
        Self { name, fields }
    }

    fn because(mut self, reason: impl Display) -> Self {
        self.fields["reason"] = reason.to_string().into();
        self
    }

    pub(crate) fn invalid(parameter: &str, reason: impl Display) -> Self {
        Self::new(SERVICE, "InvalidParameter", json!({ "parameter": parameter })).because(reason)
    }

    pub(crate) fn denied(reason: impl Display) -> Self {
        Self::new(SERVICE, "PermissionDenied", json!({})).because(reason)
    }

    pub(crate) fn not_implemented(method: &str) -> Self {
        Self::new(SERVICE, "MethodNotImplemented", json!({ "method": method }))
    }

    pub(crate) fn no_interface(interface: &str) -> Self {
        Self::new(SERVICE, "InterfaceNotFound", json!({ "interface": interface }))
    }

    pub(crate) fn namespace(name: &str, reason: impl Display) -> Self {
        Self::new(NAMESPACE_RESOURCE, name, json!({})).because(reason)
    }

    pub(crate) fn image(name: &str, reason: impl Display) -> Self {
        Self::new(MOUNT_FILE_SYSTEM, name, json!({})).because(reason)
    }

    pub(crate) fn userdb(name: &str) -> Self {
        Self::new(USER_DATABASE, name, json!({}))
    }

    pub(crate) fn system(errno: Errno, reason: impl Display) -> Self {
        let fields = json!({ "origin": "linux", "errno": errno as i32, "errnoName": format!("{errno:?}") });
        Self::new("io.systemd", "System", fields).because(reason)
    }

    /// A user has as many of something as one user may have.
    pub(crate) fn over_limit(uid: u32, limit: usize, what: &str) -> Self {
        let help = format!("end one, or have the administrator raise `isons daemon --{what}-per-user`");
        Self::system(Errno::EUSERS, format_args!("uid {uid} has {limit} {what} already\n  help: {help}"))
    }

    pub(crate) fn reason(&self) -> Option<&str> {
        self.fields["reason"].as_str()
    }
}

impl From<isons_sys::Error> for Refusal {
    fn from(error: isons_sys::Error) -> Self {
        Self::system(error.errno(), error)
    }
}

impl From<crate::Error> for Refusal {
    fn from(error: crate::Error) -> Self {
        Self::system(Errno::EIO, error)
    }
}

impl From<Refusal> for Response {
    fn from(refusal: Refusal) -> Self {
        Self { error: Some(refusal.name), parameters: refusal.fields }
    }
}
