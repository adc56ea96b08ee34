//! Carrying a plan out, and the commands for a container that exists.

mod apparmor;
mod commands;
mod create;
mod device_nodes;
mod exec;
mod hand_over;
mod helper;
mod hook_root;
mod hooks;
mod host_ids;
mod mount_namespace;
mod mount_points;
mod network;
mod podman_copy;
mod probe;
mod relay;
mod remove;
mod second_overlay;
mod space;
mod stage;
mod takeover;
mod trees;

pub(crate) use self::commands::{features, pass_on, update};
pub(crate) use self::create::create;
pub(crate) use self::exec::exec;
pub(crate) use self::hooks::run_hook;
pub use self::host_ids::reserving;
pub use self::probe::isolates_overlays;
pub(crate) use self::remove::delete;
