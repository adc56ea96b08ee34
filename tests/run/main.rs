//! `isons list`, `isons run` and `isons shift`.

// Clippy counts only `#[test]` functions as tests, and not their helpers.
#![allow(clippy::unwrap_used)]

isons_tests::guest_only!();

mod boot;
mod brokered;
mod command;
mod container;
mod fakeroot;
mod isolated;
mod list;
mod power_failure;
mod range;
mod shift;
mod shift_harm;
mod support;
mod terminal;
