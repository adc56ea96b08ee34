//! A blocking client. It starts no thread, so its caller may fork.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use isons_idmap::Printable;
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use serde_json::{Value, json};

use crate::wire::{Channel, Request};
use crate::{MOUNT_FILE_SYSTEM, NAMESPACE_RESOURCE, SOCKET, Size};

/// Why a call to the broker failed.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The socket takes no connection.
    #[error(
        "no broker listens on {}: {cause}\n  \
         help: as root, run `systemctl enable --now isons-daemon.socket`, or `isons daemon`",
        Printable::path(socket)
    )]
    NotListening {
        /// Where the broker was looked for.
        socket: PathBuf,
        /// Why the connection failed.
        #[source]
        cause: io::Error,
    },
    /// `error` is the varlink error's full name.
    #[error("the broker refused: {}", Printable::new(reason))]
    Refused {
        /// The varlink error's name.
        error: String,
        /// The broker's words for people.
        reason: String,
    },
    /// The connection broke, or the answer made no sense.
    #[error("cannot talk to the broker: {0}\n  help: see the log of `isons daemon`")]
    Broken(String),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

type Result<T> = std::result::Result<T, ClientError>;

/// The two ends of a veth pair. Neither is up or has an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Veth {
    /// The name of the end on the host.
    pub host: String,
    /// The name of the end in the network namespace.
    pub inside: String,
}

/// The way to a broker. Each call has a connection of its own, so none is held in between.
#[derive(Debug)]
pub struct Client {
    socket: PathBuf,
}

impl Client {
    /// Checks that the broker listens on its usual socket.
    pub fn connect() -> Result<Self> {
        let client = Self { socket: SOCKET.into() };
        client.open()?;
        Ok(client)
    }

    /// Lends a range to a namespace that has no maps yet, from its id 0. Returns the lease's name,
    /// which is `UID-NAME` (`NAME` for root) or, if that is taken or unfit, one like it.
    pub fn allocate(&self, namespace: &UserNs, name: &str, size: Size) -> Result<String> {
        let fields = json!({
            "name": name, "mangleName": true, "size": size.count(), "userNamespaceFileDescriptor": 0,
        });
        let method = format!("{NAMESPACE_RESOURCE}.AllocateUserRange");
        self.call(method, fields, &[namespace.as_fd()])?.text("name")
    }

    /// Makes a namespace that has its own ids, such as an isolated one, eligible for
    /// [`Self::add_cgroup`] and [`Self::add_network`].
    pub fn register(&self, namespace: &UserNs, name: &str) -> Result<String> {
        let fields = json!({ "name": name, "mangleName": true, "userNamespaceFileDescriptor": 0 });
        let method = format!("{NAMESPACE_RESOURCE}.RegisterUserNamespace");
        self.call(method, fields, &[namespace.as_fd()])?.text("name")
    }

    /// An idmapped mount of a foreign-owned tree or of the caller's own directory. `directory` must
    /// have been opened in the host's mount namespace, or in the caller's.
    pub fn mount_directory(&self, directory: impl AsFd, namespace: &UserNs, read_only: bool) -> Result<Mount> {
        let fields = json!({
            "directoryFileDescriptor": 0, "userNamespaceFileDescriptor": 1, "readOnly": read_only,
        });
        let method = format!("{MOUNT_FILE_SYSTEM}.MountDirectory");
        let reply = self.call(method, fields, &[directory.as_fd(), namespace.as_fd()])?;
        let index = reply.fields["mountFileDescriptor"].as_u64();
        reply.mount(index, "mount")
    }

    /// A read-only, idmapped mount of a signed image's root partition.
    pub fn mount_image(&self, image: impl AsFd, namespace: &UserNs) -> Result<Mount> {
        let fields = json!({ "imageFileDescriptor": 0, "userNamespaceFileDescriptor": 1 });
        let method = format!("{MOUNT_FILE_SYSTEM}.MountImage");
        let reply = self.call(method, fields, &[image.as_fd(), namespace.as_fd()])?;
        let mut partitions = reply.fields["partitions"].as_array().into_iter().flatten();
        let root = partitions.find(|partition| partition["designator"] == "root");
        let index = root.and_then(|root| root["mountFileDescriptor"].as_u64());
        reply.mount(index, "root partition")
    }

    /// Hands a cgroup that the caller owns to the namespace's root, until the namespace is gone.
    pub fn add_cgroup(&self, namespace: &UserNs, cgroup: impl AsFd) -> Result<()> {
        let fields = json!({ "userNamespaceFileDescriptor": 0, "controlGroupFileDescriptor": 1 });
        let method = format!("{NAMESPACE_RESOURCE}.AddControlGroupToUserNamespace");
        self.call(method, fields, &[namespace.as_fd(), cgroup.as_fd()]).map(drop)
    }

    /// Joins a network namespace that `namespace` owns to the host by a veth pair.
    pub fn add_network(&self, namespace: &UserNs, network: impl AsFd) -> Result<Veth> {
        let fields = json!({
            "userNamespaceFileDescriptor": 0, "networkNamespaceFileDescriptor": 1, "mode": "veth",
        });
        let method = format!("{NAMESPACE_RESOURCE}.AddNetworkToUserNamespace");
        let reply = self.call(method, fields, &[namespace.as_fd(), network.as_fd()])?;
        Ok(Veth { host: reply.text("hostInterfaceName")?, inside: reply.text("namespaceInterfaceName")? })
    }

    fn open(&self) -> Result<UnixStream> {
        UnixStream::connect(&self.socket)
            .map_err(|cause| ClientError::NotListening { socket: self.socket.clone(), cause })
    }

    fn call(&self, method: String, fields: Value, fds: &[BorrowedFd<'_>]) -> Result<Reply> {
        let request = Request { method, parameters: fields.as_object().cloned() };
        let fds = fds.iter().map(BorrowedFd::try_clone_to_owned);
        let (response, fds) = Channel::new(self.open()?, None)?
            .call(request, fds.collect::<io::Result<_>>()?)
            .map_err(|error| ClientError::Broken(error.to_string()))?;
        let fields = response.parameters;
        match response.error {
            None => Ok(Reply { fields, fds }),
            Some(error) => {
                Err(ClientError::Refused { reason: fields["reason"].as_str().unwrap_or(&error).to_owned(), error })
            }
        }
    }
}

struct Reply {
    fields: Value,
    fds: Vec<OwnedFd>,
}

impl Reply {
    fn text(&self, field: &str) -> Result<String> {
        let text = self.fields[field].as_str();
        text.map(str::to_owned).ok_or_else(|| lacks(field))
    }

    fn mount(self, index: Option<u64>, what: &str) -> Result<Mount> {
        let fd = index.and_then(|index| self.fds.into_iter().nth(index.try_into().ok()?));
        fd.map(Mount::from).ok_or_else(|| lacks(what))
    }
}

fn lacks(what: &str) -> ClientError {
    ClientError::Broken(format!("its reply has no {what}"))
}
