//! Keeps what tests print. With other parts running it is held back, so that it stays in one piece.

use std::io::{self, Write};

use crate::heartbeat::{self, Work};

/// What follows the name of a test that has just started.
const STARTED: &str = " ... ";

pub(super) struct Transcript<'a> {
    work: &'a Work,
    live: bool,
    bytes: Vec<u8>,
}

impl<'a> Transcript<'a> {
    pub(super) fn new(work: &'a Work, live: bool) -> Self {
        Self { work, live, bytes: Vec::new() }
    }

    pub(super) fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }
}

impl Write for Transcript<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.extend(bytes);
        if self.live {
            io::stdout().write_all(bytes)?;
            heartbeat::shown();
        } else if self.bytes.ends_with(STARTED.as_bytes())
            && let Some(state) = state(&self.text())
        {
            self.work.is_at(&state);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

/// How far Rust's test harness has come, if its `output` ends with the start of a test.
fn state(output: &str) -> Option<String> {
    let (earlier, last) = output.rsplit_once('\n')?;
    let test = last.strip_prefix("test ")?.strip_suffix(STARTED)?;
    let with = |verdict| earlier.lines().filter_map(move |line| line.strip_prefix("test ")?.strip_suffix(verdict));
    // A run that is cut short never prints what was held back, so this may be all that is told of a failure.
    let failures = String::from_iter(with(" ... FAILED").map(|name| format!("{name} failed, ")));
    Some(format!("{} ok, {failures}now {test}", with(" ... ok").count()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_of_life_names_the_test_that_has_just_started_and_those_that_failed() {
        let output = "\nrunning 4 tests\ntest a ... ok\ntest b ... FAILED\ntest c ... ok\n";
        assert_eq!(state(output), None);
        assert_eq!(state(&format!("{output}test d::")), None);
        assert_eq!(state(&format!("{output}test d::e ... ")).as_deref(), Some("2 ok, b failed, now d::e"));
    }
}
