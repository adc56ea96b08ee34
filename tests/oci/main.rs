//! `isons-oci`: with bare bundles, and under Docker, podman and containerd.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

isons_tests::guest_only!();

mod bundle;
mod cases;
mod changes;
mod engine;
mod host;
mod policies;
mod reboot;
mod upgrade;
mod view;
mod volumes;
