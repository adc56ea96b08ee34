//! The verifier's log, which belongs below an error's first line.

/// How many of its last lines an error shows.
const LINES: usize = 12;
/// aya puts this between its own words and the log.
const HEADING: &str = ". Verifier output:";

/// The end of `log`, each line on an indented line of its own.
pub(crate) fn tail(log: &str) -> String {
    let lines: Vec<_> = log.trim().lines().collect();
    lines[lines.len().saturating_sub(LINES)..].iter().map(|line| format!("\n  {line}")).collect()
}

/// Parts a message of aya's into its own words and the log, which is empty if it has none.
pub(crate) fn split(message: &str) -> (&str, &str) {
    message.split_once(HEADING).unwrap_or((message, ""))
}
