//! Who is calling, and how many connections they hold.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use nix::errno::Errno;
use nix::unistd::Pid;

use crate::lock;
use crate::refusal::{Refusal, Result};

/// How many connections all users but root may hold together. Root may hold as many again.
pub(crate) const MAX_CONNECTIONS: usize = 1024;

/// The credentials of whoever connected, as the kernel recorded them at that moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// It may be another process's by now, so nothing may be decided on it.
    pub(crate) pid: Option<Pid>,
    /// The user whose limits apply. A user with 65,536 subordinate or lent ids has one quota.
    pub(crate) account: u32,
    /// Whether the uid or the gid means someone else tomorrow: lent or foreign.
    pub(crate) is_transient: bool,
    /// The lease that has the peer's lent id, if it has ranges to lend on.
    pub(crate) delegator: Option<u32>,
    /// Whether the ids may only be those of the owner of the caller's isolated namespace.
    pub(crate) may_be_isolated: bool,
}

impl Peer {
    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0 && !self.is_transient
    }
}

/// Open connections by account.
#[derive(Default)]
pub(crate) struct Connections(Mutex<HashMap<u32, usize>>);

/// A place in [`Connections`], given up when dropped.
pub(crate) struct ConnectionPermit {
    connections: Arc<Connections>,
    account: u32,
}

impl Connections {
    pub(crate) fn admit(self: &Arc<Self>, account: u32, per_user: usize) -> Result<ConnectionPermit> {
        let mut open = lock(&self.0);
        let held = |account| open.get(&account).copied().unwrap_or(0);
        let together = match account {
            0 => held(0),
            _ if held(account) >= per_user => {
                return Err(Refusal::over_limit(account, per_user, "connections"));
            }
            _ => open.values().sum::<usize>() - held(0),
        };
        if together >= MAX_CONNECTIONS {
            return Err(Refusal::system(Errno::EBUSY, "all connections are in use; try again"));
        }
        *open.entry(account).or_default() += 1;
        let connections = Arc::clone(self);
        Ok(ConnectionPermit { connections, account })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut open = lock(&self.connections.0);
        match open.get_mut(&self.account) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(open.remove(&self.account)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn root_gets_in_when_other_users_have_taken_every_seat() {
        let connections = Arc::<Connections>::default();
        let mut seats: Vec<_> = (1..).map_while(|uid| connections.admit(uid, 1).ok()).collect();
        assert_eq!(seats.len(), MAX_CONNECTIONS);
        assert!(connections.admit(0, 1).is_ok());
        seats.pop();
        assert!(connections.admit(1, 1).is_err());
        assert!(connections.admit(1, 2).is_ok());
    }
}
