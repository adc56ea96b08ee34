//! `isons list`, `isons run` and `isons shift`.

isons_tests::guest_only!();

mod boot;
mod brokered;
mod command;
mod container;
mod fakeroot;
mod isolated;
mod list;
mod range;
mod shift;
mod support;
mod terminal;
