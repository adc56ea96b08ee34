//! Reads the events that the programs keep. Reading removes nothing, so there may be many readers.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use aya::maps::{HashMap, MapInfo};
use isons_ebpf_common::{self as raw, EventKey};
use nix::time::{ClockId, clock_gettime};

use crate::{Event, Result, pins, status};
use isons_bpf::Attempt;

/// A reader's place in the events. A new one starts at the oldest that is kept.
#[derive(Debug, Default)]
pub struct Journal {
    /// Tells a guard that was stopped and started from the one before.
    map_id: u32,
    /// The next position in each lane.
    next: BTreeMap<u32, u64>,
    /// Events that were read, or given up as lost.
    accounted: u64,
}

/// What one reading of the journal brings.
#[derive(Debug, Default)]
pub struct Batch {
    /// Oldest first.
    pub events: Vec<Event>,
    /// How many more were overwritten before they were read, or found no room.
    pub lost: u64,
}

impl Journal {
    /// The events since the last call. `None` while the guard is not running.
    pub fn read(&mut self) -> Result<Option<Batch>> {
        let Some(_) = pins::active()? else { return Ok(None) };
        match self.read_lanes() {
            Err(_) if pins::active()?.is_none() => Ok(None),
            batch => batch.map(Some),
        }
    }

    fn read_lanes(&mut self) -> Result<Batch> {
        let map_id = MapInfo::from_pin(pins::root().join("EVENTS")).to("open the guard's events")?.id();
        if map_id != self.map_id {
            *self = Self { map_id, ..Self::default() };
        }
        // The programs count an event after they store it, so all of these have been stored or lost.
        let total = status::totals()?.events;
        if total <= self.accounted {
            return Ok(Batch::default());
        }

        let lanes: HashMap<_, u32, u64> = pins::open(pins::root(), "LANES")?;
        let stored: HashMap<_, EventKey, raw::Event> = pins::open(pins::root(), "EVENTS")?;
        let boot = boot_time().to("read the clock")?;
        let mut events = Vec::new();
        for entry in lanes.iter() {
            let (lane, end) = entry.to("read the guard's events")?;
            let oldest = end.saturating_sub(EventKey::lane_len(lane).into());
            for position in self.next.insert(lane, end).unwrap_or(0).max(oldest)..end {
                let event = pins::found(stored.get(&EventKey::new(lane, position), 0))?;
                let not_overwritten = event.filter(|event| event.position == position as u32);
                events.extend(not_overwritten.map(|event| Event::new(&event, lane, boot)));
            }
        }
        events.sort_by_key(|event| event.time);

        self.accounted += events.len() as u64;
        let lost = total.saturating_sub(self.accounted);
        self.accounted += lost;
        Ok(Batch { events, lost })
    }
}

/// The same at every call until the clock is set, so that all readers give an event one time.
fn boot_time() -> nix::Result<SystemTime> {
    let read = |clock| clock_gettime(clock).map(Duration::from);
    // The coarse clocks stand still between two ticks, so their difference is exact.
    let unless_suspended = loop {
        let awake = read(ClockId::CLOCK_MONOTONIC_COARSE)?;
        let now = SystemTime::UNIX_EPOCH + read(ClockId::CLOCK_REALTIME_COARSE)?;
        if read(ClockId::CLOCK_MONOTONIC_COARSE)? == awake {
            break now - awake;
        }
    };
    // No coarse clock counts a suspension. A delay between these two readings can only shorten it.
    let sample = || nix::Result::Ok(read(ClockId::CLOCK_BOOTTIME)?.saturating_sub(read(ClockId::CLOCK_MONOTONIC)?));
    let suspended = sample()?.max(sample()?).max(sample()?);
    Ok(unless_suspended - Duration::from_millis(suspended.as_millis() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reading_gives_an_event_the_same_time() {
        let readings: Vec<_> = (0..1000).map(|_| boot_time().unwrap()).collect();
        // The clock may be set once meanwhile.
        assert!(readings.chunk_by(PartialEq::eq).count() <= 2, "{readings:?}");

        let uptime = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).unwrap());
        assert!(readings[999].elapsed().unwrap().abs_diff(uptime) < Duration::from_secs(60));
    }
}
