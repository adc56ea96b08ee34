//! Carrying a plan out, and the commands for a container that exists.

mod apparmor;
mod commands;
mod create;
mod exec;
mod gifts;
mod helper;
mod hooks;
mod mount_namespace;
mod network;
mod nodes;
mod podman_copy;
mod points;
mod probe;
mod relay;
mod remove;
mod second_overlay;
mod space;
mod stage;
mod supply;
mod takeover;
mod trees;
mod workbench;

pub(crate) use self::commands::{features, pass_on, update};
pub(crate) use self::create::create;
pub(crate) use self::exec::exec;
pub(crate) use self::hooks::run_hook;
pub use self::probe::isolates_overlays;
pub(crate) use self::remove::delete;
pub use self::supply::reserving;
