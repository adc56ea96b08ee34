//! A varlink client and a few kinds of process, written apart from the broker's own code.

pub(crate) mod daemon;
pub(crate) mod disk;
pub(crate) mod fuse;
pub(crate) mod image;
pub(crate) mod pool;
pub(crate) mod process;
pub(crate) mod varlink;

use std::os::fd::{AsFd, OwnedFd};

use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
pub(crate) use isons_tests::eventually;
use serde_json::{Value, json};

use varlink::{Connection, Outcome};

pub(crate) const ALICE: u32 = 4001;
pub(crate) const BOB: u32 = 4002;
pub(crate) const BLOCK: u32 = 65_536;
pub(crate) const FOREIGN: u32 = 2_147_352_576;

pub(crate) const RESOURCE: &str = "io.systemd.NamespaceResource";
pub(crate) const MOUNTS: &str = "io.systemd.MountFileSystem";

/// A service's socket.
#[derive(Clone, Copy)]
pub(crate) struct Service(pub(crate) &'static str);

/// A namespace and the first of the host ids that it was lent.
pub(crate) struct Borrower {
    pub(crate) namespace: UserNs,
    pub(crate) name: String,
    pub(crate) start: u32,
}

impl Service {
    pub(crate) fn connect(self, uid: u32) -> Connection {
        Connection::open(self.0, uid).expect("connect")
    }

    /// Calls a method of `io.systemd.NamespaceResource`. The namespace is descriptor 0.
    pub(crate) fn call(self, uid: u32, method: &str, mut fields: Value, fds: &[&dyn AsFd]) -> Outcome {
        fields["userNamespaceFileDescriptor"] = 0.into();
        self.connect(uid).call(&format!("{RESOURCE}.{method}"), fields, fds)
    }

    pub(crate) fn allocate(self, uid: u32, namespace: &dyn AsFd, name: &str, size: u32) -> Outcome {
        self.call(uid, "AllocateUserRange", json!({ "name": name, "size": size }), &[namespace])
    }

    pub(crate) fn try_borrow(self, uid: u32, size: u32) -> Result<Borrower, varlink::Refusal> {
        let (namespace, name) = (process::new_namespace(uid), unique_name());
        self.allocate(uid, &namespace, &name, size)?;
        let start = namespace.maps().expect("read the maps").uid[0].outside;
        Ok(Borrower { namespace, name, start })
    }

    pub(crate) fn borrow(self, uid: u32) -> Borrower {
        self.try_borrow(uid, BLOCK).expect("borrow a block")
    }

    /// Has `uid` ask for the maps of `namespace`, with the fields of a block unless `fields` has others.
    pub(crate) fn allocate_with(self, uid: u32, namespace: &UserNs, mut fields: Value) -> Outcome {
        let size = if fields["type"] == "self" { 1 } else { BLOCK };
        for (field, default) in [("name", json!(unique_name())), ("size", json!(size))] {
            fields.as_object_mut().expect("an object").entry(field).or_insert(default);
        }
        self.call(uid, "AllocateUserRange", fields, &[namespace])
    }

    pub(crate) fn add_cgroup(self, uid: u32, namespace: &UserNs, cgroup: &dyn AsFd) -> Outcome {
        let fields = json!({ "controlGroupFileDescriptor": 1 });
        self.call(uid, "AddControlGroupToUserNamespace", fields, &[namespace, cgroup])
    }

    pub(crate) fn add_veth(self, uid: u32, namespace: &UserNs, network: &OwnedFd) -> Outcome {
        let fields = json!({ "networkNamespaceFileDescriptor": 1, "mode": "veth" });
        self.call(uid, "AddNetworkToUserNamespace", fields, &[namespace, network])
    }

    pub(crate) fn mount_directory(
        self,
        uid: u32,
        namespace: &UserNs,
        directory: &dyn AsFd,
        mut fields: Value,
    ) -> Result<Mount, varlink::Refusal> {
        fields["userNamespaceFileDescriptor"] = 0.into();
        fields["directoryFileDescriptor"] = 1.into();
        let mut reply = self.connect(uid).call(&format!("{MOUNTS}.MountDirectory"), fields, &[namespace, directory])?;
        Ok(reply.fds.remove(reply.fields["mountFileDescriptor"].as_u64().expect("an index") as usize).into())
    }
}

pub(crate) fn unique_name() -> String {
    // A forked child draws the same numbers as its parent.
    format!("t{:08x}", fastrand::u32(..) ^ std::process::id())
}

/// Runs a command line that must succeed, and returns its output.
#[track_caller]
pub(crate) fn sh(script: &str) -> String {
    isons_tests::sh(script).ok()
}
