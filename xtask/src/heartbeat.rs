//! Signs of life: while any work is under way, the task is never silent for long.

use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

const LONGEST_SILENCE: Duration = Duration::from_secs(25);

static STATE: Mutex<State> = Mutex::new(State { entries: Vec::new(), next_id: 0, last_sign: None });

struct State {
    /// Oldest first.
    entries: Vec<Entry>,
    next_id: u64,
    last_sign: Option<Instant>,
}

struct Entry {
    id: u64,
    thread: ThreadId,
    label: String,
    detail: String,
    start: Instant,
}

/// Work that is under way until this is dropped.
pub(crate) struct Work(u64);

impl Work {
    pub(crate) fn start(label: &str) -> Self {
        static BEATING: Once = Once::new();
        BEATING.call_once(|| drop(thread::spawn(beat)));
        let mut state = state();
        let start = Instant::now();
        if state.entries.is_empty() {
            state.last_sign = Some(start);
        }
        let id = state.next_id;
        state.next_id += 1;
        state.entries.push(Entry {
            id,
            thread: thread::current().id(),
            label: label.into(),
            detail: String::new(),
            start,
        });
        Self(id)
    }

    /// Says how far the work has come, for the next sign of life.
    pub(crate) fn is_at(&self, detail: &str) {
        if let Some(entry) = state().entries.iter_mut().find(|entry| entry.id == self.0) {
            entry.detail = format!(": {}", detail.trim());
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        state().entries.retain(|entry| entry.id != self.0);
    }
}

/// Notes that the user has just been shown something.
pub(crate) fn shown() {
    state().last_sign = Some(Instant::now());
}

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn beat() {
    loop {
        thread::sleep(Duration::from_secs(1));
        let signs = state().signs(Instant::now());
        signs.iter().for_each(|sign| eprintln!("{sign}"));
    }
}

impl State {
    /// After a silence, a line for the innermost work of each thread.
    fn signs(&mut self, now: Instant) -> Vec<String> {
        if self.last_sign.is_none_or(|last| now < last + LONGEST_SILENCE) {
            return Vec::new();
        }
        self.last_sign = Some(now);
        let is_innermost =
            |entry: &&Entry| !self.entries.iter().any(|later| later.thread == entry.thread && later.id > entry.id);
        let line = |entry: &Entry| format!("  {}: {}{}", clock(now - entry.start), entry.label, entry.detail);
        self.entries.iter().filter(is_innermost).map(line).collect()
    }
}

/// A time as people say it.
pub(crate) fn clock(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds => format!("{} min {} s", seconds / 60, seconds % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silence_ends_within_half_a_minute_with_the_innermost_work_of_each_thread() {
        let start = Instant::now();
        let ours = thread::current().id();
        let other = thread::spawn(|| ()).thread().id();
        let entry = |id, thread, label: &str| Entry { id, thread, label: label.into(), detail: String::new(), start };
        let entries = vec![entry(0, ours, "demo"), entry(1, other, "download"), entry(2, ours, "build")];
        let mut state = State { entries, next_id: 3, last_sign: Some(start) };
        let mut signs_after = |seconds| state.signs(start + Duration::from_secs(seconds));

        assert_eq!(signs_after(10), [""; 0]);
        assert_eq!(signs_after(29), ["  29 s: download", "  29 s: build"]);
        assert_eq!(signs_after(30), [""; 0]);
        assert_eq!(signs_after(61), ["  1 min 1 s: download", "  1 min 1 s: build"]);
    }
}
