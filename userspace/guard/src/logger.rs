//! The daemon's log of events, and of the programs' own diagnostics.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use aya_log::EbpfLogger;

use crate::error::Attempt;
use crate::{Journal, Result, pins};

const POLL: Duration = Duration::from_millis(500);

/// One user's share of the log. journald drops all of a service's lines beyond 10,000 in 30 seconds.
const LINES_PER_USER: u32 = 500;
const WINDOW: Duration = Duration::from_secs(30);

/// Logs each event through `tracing`, starting with those that the guard has kept.
///
/// It follows the guard across restarts, and waits while none is running.
pub async fn log_events() -> Infallible {
    let mut logger =
        Logger { journal: Journal::default(), lines: BTreeMap::new(), window: Instant::now(), programs: None };
    let mut last_error = None;
    loop {
        let error = logger.poll().err().map(|error| error.to_string());
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::error!("cannot read the guard's events: {error}");
        }
        last_error = error;
        tokio::time::sleep(POLL).await;
    }
}

struct Logger {
    journal: Journal,
    /// How many events each lane has had in this window.
    lines: BTreeMap<u32, u32>,
    window: Instant,
    /// The diagnostics of the program with this id.
    programs: Option<(u32, EbpfLogger<Diagnostics>)>,
}

impl Logger {
    fn poll(&mut self) -> Result<()> {
        if self.window.elapsed() >= WINDOW {
            for (_, events) in self.lines.iter().filter(|(_, events)| **events > LINES_PER_USER) {
                tracing::warn!("{} more events from one user were not logged", events - LINES_PER_USER);
            }
            (self.lines, self.window) = (BTreeMap::new(), Instant::now());
        }
        let batch = self.journal.read()?.unwrap_or_default();
        for event in batch.events {
            let lines = self.lines.entry(event.lane).or_default();
            *lines += 1;
            if *lines <= LINES_PER_USER {
                tracing::warn!("{} {event}", event.timestamp());
            }
        }
        if batch.lost != 0 {
            tracing::warn!("{} events were lost before they could be logged", batch.lost);
        }
        self.relay_diagnostics()
    }

    fn relay_diagnostics(&mut self) -> Result<()> {
        // The first of the hooks logs, so it leads to the buffer that they all share.
        let program = pins::read_active(|dir| Ok(pins::program_ids(dir).first().copied()))?.flatten();
        if let Some((_, logger)) = &mut self.programs {
            logger.flush();
        }
        if program != self.programs.as_ref().map(|(id, _)| *id) {
            let open = |id| EbpfLogger::init_from_id_with_logger(id, Diagnostics).map(|logger| (id, logger));
            self.programs = program.map(open).transpose().to("open the programs' log")?;
        }
        Ok(())
    }
}

struct Diagnostics;

impl log::Log for Diagnostics {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        tracing::warn!("guard: {}", record.args());
    }

    fn flush(&self) {}
}
