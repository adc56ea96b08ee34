//! `isons range`, `map`, `subid` and `doctor`, each run with `--root` on a scratch directory.

// Clippy counts only `#[test]` functions as tests, and not their helpers.
#![allow(clippy::unwrap_used)]

mod allocation;
mod doctor;
mod guard_check;
mod limits;
mod manual;
mod map_check;
mod maps;
mod oci;
mod root;
mod saved_files;
mod spellings;
mod strangers;
mod subid_check;
mod subid_edit;
mod warnings;
mod writing;
