//! The Helm chart on a real cluster of one node.

isons_tests::guest_only!();

mod chart;
mod cluster;
mod current;
mod pods;
mod reboot;
mod removal;
mod trial;
