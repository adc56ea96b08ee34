//! Seeded property tests: each decision against a naive model, and each parser against noise.

// Clippy counts only `#[test]` functions as tests, and not their helpers.
#![allow(clippy::unwrap_used)]

mod check;
mod fuzz;
mod maps;
mod sets;
mod written;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x150), failure_persistence: None, ..Config::default() }
}
