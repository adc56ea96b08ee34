//! The host's subuid files, accounts and range store.
