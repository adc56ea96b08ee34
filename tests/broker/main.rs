//! `isons daemon`, called as its clients call it.

isons_tests::guest_only!();

mod avoidance;
mod cgroups;
mod directories;
mod fence;
mod guarded;
mod images;
mod isolated;
mod network;
mod protocol;
mod service;
mod support;
mod systemd;
