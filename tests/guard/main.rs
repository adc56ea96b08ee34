//! The guard. `overlap` and `isolated` also hold for exclusive mode, which `ISONS_ENFORCER=exclusive` selects.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

isons_tests::guest_only!();

/// Makes each named `fn(Rule)` two tests: in `off`, where the overlap must succeed, and in `on`.
/// Tests run in order of name, so the rule is switched only once.
macro_rules! with_and_without_the_rule {
    ($($($module:ident)::+ => $name:ident,)*) => {
        mod off {
            $(#[test] fn $name() { super::$($module::)+$name(crate::fixture::Rule::Off.apply()) })*
        }
        mod on {
            $(#[test] fn $name() { super::$($module::)+$name(crate::fixture::Rule::On.apply()) })*
        }
    };
}

mod adoption;
mod capacity;
mod compatible;
mod daemon;
mod events;
mod fixture;
mod isolated;
mod load;
mod locked_down;
mod overlap;
mod policy;
mod restart;
mod scale;
mod support;
mod tools;
mod tracers;
mod upgrade;
mod without_lsm;
