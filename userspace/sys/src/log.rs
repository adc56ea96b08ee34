//! Each user's share of the daemon's log.
//!
//! journald drops all of a service's lines beyond 10,000 in 30 seconds. Without a share for each user,
//! one who acts in a loop would silence the rest.

use std::collections::HashMap;
use std::time::{Duration, Instant};

const LINES_PER_USER: u32 = 500;

/// How long a share lasts.
pub const WINDOW: Duration = Duration::from_secs(30);

/// What to do with a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    /// Log it.
    Within,
    /// Say that the user's lines are left out from here on.
    FirstBeyond,
    /// Leave it out.
    Beyond,
}

/// How many lines each user has had in the current window.
#[derive(Debug, Default)]
pub struct Shares {
    since: Option<Instant>,
    lines: HashMap<u32, u32>,
}

impl Shares {
    /// Counts a line of `user`'s.
    pub fn count(&mut self, user: u32) -> Line {
        self.count_at(user, Instant::now())
    }

    fn count_at(&mut self, user: u32, now: Instant) -> Line {
        if self.since.is_none_or(|since| now - since >= WINDOW) {
            *self = Self { since: Some(now), lines: HashMap::new() };
        }
        let lines = self.lines.entry(user).or_default();
        *lines += 1;
        match lines.checked_sub(LINES_PER_USER + 1) {
            None => Line::Within,
            Some(0) => Line::FirstBeyond,
            Some(_) => Line::Beyond,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_user_has_a_share_of_their_own_in_each_window() {
        let (mut shares, start) = (Shares::default(), Instant::now());
        assert!((0..500).all(|_| shares.count_at(1, start) == Line::Within));
        let later = [1, 1, 2].map(|user| shares.count_at(user, start + WINDOW / 2));
        assert_eq!(later, [Line::FirstBeyond, Line::Beyond, Line::Within]);
        assert_eq!(shares.count_at(1, start + WINDOW), Line::Within);
    }
}
