//! Lets the supervisor call `isons daemon`.

use std::os::fd::BorrowedFd;

use isons_broker::{Client, Size};
use isons_run::{Broker, Refusal};
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;

struct Daemon {
    client: Client,
    /// Whether the broker knows the namespace yet.
    known: bool,
}

/// `None` if no broker listens.
pub(super) fn connect() -> Option<Box<dyn Broker>> {
    Some(Box::new(Daemon { client: Client::connect().ok()?, known: false }))
}

fn lease_name() -> String {
    format!("run-{}", std::process::id())
}

impl Daemon {
    fn introduce(&mut self, namespace: &UserNs) -> Result<&Client, Refusal> {
        if !self.known {
            self.client.register(namespace, &lease_name())?;
            self.known = true;
        }
        Ok(&self.client)
    }
}

impl Broker for Daemon {
    fn lend_ids(&mut self, namespace: &UserNs) -> Result<(), Refusal> {
        self.client.allocate(namespace, &lease_name(), Size::Block)?;
        self.known = true;
        Ok(())
    }

    fn mount_directory(
        &mut self,
        namespace: &UserNs,
        directory: BorrowedFd<'_>,
        read_only: bool,
    ) -> Result<Mount, Refusal> {
        Ok(self.client.mount_directory(directory, namespace, read_only)?)
    }

    fn mount_image(&mut self, namespace: &UserNs, image: BorrowedFd<'_>) -> Result<Mount, Refusal> {
        Ok(self.client.mount_image(image, namespace)?)
    }

    fn delegate_cgroup(&mut self, namespace: &UserNs, cgroup: BorrowedFd<'_>) -> Result<(), Refusal> {
        Ok(self.introduce(namespace)?.add_cgroup(namespace, cgroup)?)
    }

    fn connect_network(&mut self, namespace: &UserNs, network: BorrowedFd<'_>) -> Result<(), Refusal> {
        self.introduce(namespace)?.add_network(namespace, network)?;
        Ok(())
    }
}
