//! The code that runs in the kernel, run here against naive models.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

mod history;
mod index;
mod journal;
mod machine;
mod stack;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
