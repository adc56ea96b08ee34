//! Tests that run inside a guest.
