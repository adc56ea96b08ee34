//! Carrying a plan out, and the commands for a container that exists.

mod create;
mod exec;
mod gifts;
mod helper;
mod hooks;
mod mount_namespace;
mod network;
mod podman_copy;
mod points;
mod probe;
mod remove;
mod second_overlay;
mod space;
mod stage;
mod supply;
mod takeover;
mod trees;

pub(crate) use self::create::create;
pub(crate) use self::exec::{exec, pass_on};
pub(crate) use self::hooks::run_hook;
pub use self::probe::isolates_overlays;
pub(crate) use self::remove::delete;
pub use self::supply::reserving;
