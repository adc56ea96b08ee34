//! Loads, pins and configures the eBPF guard.
