//! Reads the guest's console for signs of trouble.

use std::collections::VecDeque;
use std::fmt;
use std::io::{BufRead, BufReader, Read};

/// Lines that a failure shows.
const TAIL: usize = 80;

/// How the kernel starts a report. Lockdep and a few others do not heed `panic_on_warn`.
const REPORTS: [&str; 5] = ["WARNING: ", "BUG: ", "Oops: ", "kernel BUG at ", "Kernel panic "];

/// A report that unmodified kernel code makes now and then on emulated CPUs of a busy host.
#[derive(Debug)]
pub(crate) struct EmulationRace;

impl EmulationRace {
    /// Runs `boot`, and once more if it meets this race.
    pub(crate) fn retry<T>(guest: &str, mut boot: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
        match boot() {
            Err(error) if error.is::<Self>() => {
                eprintln!("warning: booting {guest} once more: {error:#}");
                boot()
            }
            first => first,
        }
    }

    pub(super) fn is_reported_by(report: &str) -> bool {
        // The kernel patches its own text through a passing `int3`, and one CPU ran its old translation of that.
        let stale_breakpoint = report.starts_with("Oops: int3: ");
        // The scheduler's deadline timer, on a CPU that the host did not run for a while.
        let late_timer = report.starts_with("WARNING: ") && report.contains(" hrtimer_forward+");
        stale_breakpoint || late_timer
    }
}

impl fmt::Display for EmulationRace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("probably a rare race of emulated CPUs, which another boot will not meet")
    }
}

#[derive(Default)]
pub(super) struct Console {
    tail: VecDeque<String>,
    /// The first line of the kernel's first report.
    pub(super) report: Option<String>,
}

impl Console {
    /// Reads until QEMU ends.
    pub(super) fn read(serial: impl Read) -> Self {
        let mut console = Self::default();
        for line in BufReader::new(serial).split(b'\n').map_while(Result::ok) {
            let line = String::from_utf8_lossy(&line).replace(|c: char| c.is_control() && c != '\t', "");
            if let Some((_time, text)) = line.strip_prefix('[').and_then(|line| line.split_once("] "))
                && REPORTS.iter().any(|start| text.starts_with(start))
            {
                console.report.get_or_insert_with(|| text.to_owned());
            }
            if console.tail.len() == TAIL {
                console.tail.pop_front();
            }
            console.tail.push_back(line);
        }
        console
    }

    pub(super) fn tail(&self) -> String {
        self.tail.iter().map(|line| format!("\n  {line}")).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_two_reports_are_put_down_to_emulation() {
        let warning = |place| format!("WARNING: CPU: 1 PID: 0 at kernel/{place}+0x9a/0xb0");
        assert!(EmulationRace::is_reported_by("Oops: int3: 0000 [#1] PREEMPT SMP NOPTI"));
        assert!(EmulationRace::is_reported_by(&warning("time/hrtimer.c:1056 hrtimer_forward")));
        assert!(!EmulationRace::is_reported_by("Oops: Oops: 0000 [#1] SMP"));
        assert!(!EmulationRace::is_reported_by(&warning("user_namespace.c:90 create_user_ns")));
    }

    #[test]
    fn a_lockdep_report_is_trouble_and_a_drivers_warning_is_not() {
        let harmless = "[    0.1] Spectre V2 : WARNING: Unprivileged eBPF is enabled\r\n";
        assert_eq!(Console::read(harmless.as_bytes()).report, None);
        let text = format!("{harmless}[    2.5] WARNING: possible circular locking dependency detected\r\n");
        let report = Console::read(text.as_bytes()).report;
        assert_eq!(report.as_deref(), Some("WARNING: possible circular locking dependency detected"));
    }
}
