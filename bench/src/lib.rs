//! What `isons-probe` is asked and what it answers, shared with the tasks that boot it.
//!
//! The probe runs as root in a throwaway guest and prints one [`Record`] a line. It reports what
//! happened and never what ought to: judging and layout belong to its caller.

#![forbid(unsafe_code)]

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Declares an enum whose variants have one name each on the command line and in JSON.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($(#[$about:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum $type { $($(#[$about])* #[serde(rename = $name)] $variant,)* }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $name,)* })
            }
        }

        impl FromStr for $type {
            type Err = String;

            fn from_str(name: &str) -> Result<Self, String> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(format!("{name:?} is not one of {}", [$($name,)*].join(", "))),
                }
            }
        }
    };
}

named! {
    /// A way of keeping containers apart.
    Mode {
        /// Each runtime picks its own ranges.
        Stock = "stock",
        /// Ranges come from `isons range`, and nothing enforces them.
        Ranges = "ranges",
        GuardStrict = "guard-strict",
        GuardCompatible = "guard-compatible",
        Exclusive1 = "exclusive-1",
        Exclusive2 = "exclusive-2",
        Isolated = "isolated",
    }
}

named! {
    /// A group of measurements.
    Part {
        /// What a runtime that ignores the others can do to a neighbour.
        Overlap = "overlap",
        /// High uids and nesting.
        Ids = "ids",
        /// How many containers fit. Its containers stay alive, so it ends a boot.
        Capacity = "capacity",
        /// Real container tools. Needs the Debian guest.
        Tools = "tools",
        /// Instructions and bytes. Needs `--icount`, and ends a boot.
        Cost = "cost",
    }
}

/// The sizes of container that [`Part::Capacity`] tries, in ids.
pub const SIZES: [u32; 3] = [65_536, 10_000_000, u32::MAX];

/// The uids that [`Part::Ids`] tries.
pub const HIGH_UIDS: [u32; 2] = [9_000_001, 4_000_000_000];

/// One measurement.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub mode: Mode,
    pub part: Part,
    /// Such as `signal`, `call.stat` or `make.10000`.
    pub metric: String,
    pub value: Value,
    /// What a reader has to know about this value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Value {
    /// Whether an attempt succeeded.
    Verdict(bool),
    /// A tool did not work, and its last words.
    Failed(String),
    Count(u64),
    /// How many containers got ids that no other had, and what became of the next one.
    Fit {
        count: u64,
        then: Then,
    },
    Samples(Samples),
    /// The question has no meaning in this mode, for this reason.
    NotApplicable(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Then {
    /// It started on ids that another container had.
    Shared,
    Refused,
    /// The probe stopped before it met a limit.
    Stopped,
}

/// Repeats of one measurement.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Samples {
    pub median: f64,
    /// The greatest distance of a value from the median.
    pub spread: f64,
    pub values: Vec<f64>,
}

impl Samples {
    /// `None` if there are no values.
    pub fn new(values: Vec<f64>) -> Option<Self> {
        let mut sorted = values.clone();
        sorted.sort_by(f64::total_cmp);
        let (least, greatest) = (*sorted.first()?, *sorted.last()?);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Self { median, spread: (median - least).max(greatest - median), values })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_widens_the_spread_and_leaves_the_median() {
        let summary = |values: &[f64]| Samples::new(values.to_vec()).map(|samples| (samples.median, samples.spread));
        assert_eq!(summary(&[11.0, 100.0, 10.0]), Some((11.0, 89.0)));
        assert_eq!(summary(&[12.0, 1.0, 10.0, 13.0]), Some((11.0, 10.0)));
        assert_eq!(summary(&[]), None);
    }

    #[test]
    fn an_unknown_name_gets_the_known_ones() {
        assert_eq!("exclusive-2".parse(), Ok(Mode::Exclusive2));
        assert_eq!(
            "costs".parse::<Part>().unwrap_err(),
            r#""costs" is not one of overlap, ids, capacity, tools, cost"#
        );
    }
}
