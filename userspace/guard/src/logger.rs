//! The daemon's log of events.

use std::convert::Infallible;
use std::time::Duration;

use isons_sys::log::{Line, Shares, WINDOW};

use crate::{Event, Journal, Result};

const POLL: Duration = Duration::from_millis(500);

/// Logs each event through `tracing`, starting with those that the guard has kept.
///
/// It follows the guard across restarts, and waits while none is running.
/// Each line ends with what `remark` says of its event.
pub async fn log_events(remark: fn(&Event) -> String) -> Infallible {
    let mut journal = Journal::default();
    let mut shares = Shares::default();
    let mut last_error = None;
    loop {
        let error = log_new_events(&mut journal, &mut shares, remark).err().map(|error| error.to_string());
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::error!("cannot read the guard's events: {error}");
        }
        last_error = error;
        tokio::time::sleep(POLL).await;
    }
}

fn log_new_events(journal: &mut Journal, shares: &mut Shares, remark: fn(&Event) -> String) -> Result<()> {
    let batch = journal.read()?.unwrap_or_default();
    for event in batch.events {
        match shares.count(event.lane) {
            Line::Within => tracing::warn!("{} {event}{}", event.timestamp(), remark(&event)),
            Line::FirstBeyond => tracing::warn!("one user's further events are not logged for up to {WINDOW:?}"),
            Line::Beyond => {}
        }
    }
    if batch.lost != 0 {
        tracing::warn!("{} events were lost before they could be logged", batch.lost);
    }
    Ok(())
}
