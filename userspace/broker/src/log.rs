//! The log of what each user was given.
//!
//! journald drops all of a service's lines beyond 10,000 in 30 seconds. Without a share for each user,
//! one who borrows in a loop would silence the rest, and the guard's events with them.

use std::collections::HashMap;
use std::fmt::Arguments;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;

const LINES_PER_USER: u32 = 500;
const WINDOW: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Log(Mutex<Shares>);

impl Log {
    pub(crate) fn note(&self, account: u32, line: Arguments<'_>) {
        let lines = lock(&self.0).count(account, Instant::now());
        if lines <= LINES_PER_USER {
            tracing::info!("{line}");
        } else if lines == LINES_PER_USER + 1 {
            tracing::warn!("uid {account} has had its share of the log; the rest is left out for up to {WINDOW:?}");
        }
    }
}

#[derive(Default)]
struct Shares {
    since: Option<Instant>,
    lines: HashMap<u32, u32>,
}

impl Shares {
    /// Counts a line, and returns how many the account has had in this window.
    fn count(&mut self, account: u32, now: Instant) -> u32 {
        if self.since.is_none_or(|since| now - since >= WINDOW) {
            *self = Self { since: Some(now), lines: HashMap::new() };
        }
        let lines = self.lines.entry(account).or_default();
        *lines += 1;
        *lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_user_has_a_share_of_their_own_in_each_window() {
        let (mut shares, start) = (Shares::default(), Instant::now());
        assert_eq!([1, 1, 2].map(|account| shares.count(account, start)), [1, 2, 1]);
        assert_eq!(shares.count(1, start + WINDOW / 2), 3);
        assert_eq!(shares.count(1, start + WINDOW), 1);
    }
}
