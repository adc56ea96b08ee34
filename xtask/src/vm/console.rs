//! Reads the guest's console for signs of trouble.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};

/// Lines that a failure shows.
const TAIL: usize = 80;
/// How far the tail grows to keep the start of a report.
const REPORT_TAIL: usize = 400;

/// How the kernel starts a report. Lockdep and a few others do not heed `panic_on_warn`.
const REPORTS: [&str; 5] = ["WARNING: ", "BUG: ", "Oops: ", "kernel BUG at ", "Kernel panic "];

#[derive(Default)]
pub(super) struct Console {
    pub(super) tail: VecDeque<String>,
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
            let starts_with_report = |report: &String| console.tail.iter().take(10).any(|line| line.ends_with(report));
            let room = if console.report.as_ref().is_some_and(starts_with_report) { REPORT_TAIL } else { TAIL };
            if console.tail.len() >= room {
                console.tail.pop_front();
            }
            console.tail.push_back(line);
        }
        console
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_report_keeps_its_start() {
        let text = format!("{}[ 1.0] Oops: first\n{}", "boot\n".repeat(500), "frame\n".repeat(200));
        let tail = Console::read(text.as_bytes()).tail;
        assert_eq!((tail[9].as_str(), tail.len()), ("[ 1.0] Oops: first", 210));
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
