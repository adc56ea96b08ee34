//! The varlink service that lends transient ranges and mounts.
