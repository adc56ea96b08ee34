//! The ids that a directory service may hold without listing them.

use isons_idmap::{IdKind, IdRange, IdSet, Printable, Uids};

use crate::{Holder, Host, Party};

/// The sources of `nsswitch.conf` that list every account that they have.
const LISTING: [&str; 10] =
    ["files", "systemd", "compat", "db", "cache", "extrausers", "altfiles", "usrfiles", "mymachines", "nis"];

/// Where SSSD maps Active Directory's accounts by default, and where FreeIPA picks its range.
const ACCOUNTS: IdRange<Uids> = IdRange::constant(200_000, 2_000_000_001);
/// Where FreeIPA takes subordinate ids from. SSSD cannot be asked whose they are.
const SUBORDINATE: IdRange<Uids> = IdRange::constant(1 << 31, u32::MAX - (1 << 31));

impl Host {
    /// The first source of users or groups in `nsswitch.conf` that may have more accounts than it lists.
    pub fn unlisted_source(&self) -> Option<String> {
        let mut sources = ["passwd", "group"].into_iter().flat_map(|database| self.configured_sources(database));
        sources.find(|source| !LISTING.contains(&source.as_str()))
    }

    /// The ids that the host's directory services may hold. Empty if it has none.
    pub fn directory_ids<K: IdKind>(&self) -> IdSet<K> {
        self.directory_holders().map(|holder| holder.ids).collect()
    }

    /// Those of them that may be accounts.
    pub(crate) fn directory_account_ids(&self) -> Option<IdRange<Uids>> {
        self.unlisted_source().map(|_| ACCOUNTS)
    }

    pub(crate) fn directory_holders<K: IdKind>(&self) -> impl Iterator<Item = Holder<K>> + use<K> {
        let of_subids = self.configured_sources("subid").into_iter().find(|source| source == "sss");
        [(self.unlisted_source(), ACCOUNTS), (of_subids, SUBORDINATE)].into_iter().filter_map(|(source, ids)| {
            let source = Printable::short(&source?).to_string();
            Some(Holder { party: Party::Directory { source }, ids: ids.cast() })
        })
    }
}
