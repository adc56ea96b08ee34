//! `isons daemon`, called as its clients call it.

isons_tests::guest_only!();

mod avoidance;
mod cgroups;
mod clients;
mod delegation;
mod directories;
mod fence;
mod guarded;
mod images;
mod installed;
mod isolated;
mod leftovers;
mod named_pool;
mod network;
mod policy;
mod protocol;
mod service;
mod support;
mod systemd;
mod trial;
mod unhinted;
mod upgrade;
