//! The ids of accounts that a directory service has, but does not list.

use crate::Host;

/// The sources of `nsswitch.conf` that list every account that they have.
const LISTING: [&str; 10] =
    ["files", "systemd", "compat", "db", "cache", "extrausers", "altfiles", "usrfiles", "mymachines", "nis"];

impl Host {
    /// The first source of users or groups in `nsswitch.conf` that may have more accounts than it lists.
    pub fn unlisted_source(&self) -> Option<String> {
        let mut sources = ["passwd", "group"].into_iter().flat_map(|database| self.configured_sources(database));
        sources.find(|source| !LISTING.contains(&source.as_str()))
    }
}
