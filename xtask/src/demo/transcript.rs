//! Plays shell commands in a guest, prints them with their output, and checks how each turned out.

use std::io::{self, Write};

use anyhow::{Result, bail, ensure};

use crate::heartbeat::{self, Work};
use crate::vm::Guest;

/// Ends a step's output. The exit status and a newline follow.
const END: char = '\x1e';

const ADD_ALICE: &str = "echo alice:x:1000:1000::/home/alice:/bin/sh >> /etc/passwd && \
                         echo alice:x:1000: >> /etc/group && mkdir -p /home/alice && chown alice: /home/alice";

#[derive(Default)]
pub(super) struct Step {
    comment: Option<&'static str>,
    command: &'static str,
    until: Option<&'static str>,
    fails: bool,
    shows: Vec<&'static str>,
}

impl Step {
    pub(super) fn new(command: &'static str) -> Self {
        Self { command, ..Self::default() }
    }

    pub(super) fn says(self, comment: &'static str) -> Self {
        Self { comment: Some(comment), ..self }
    }

    /// Waits, as a person at the keyboard would, until the shell condition holds.
    pub(super) fn until(self, condition: &'static str) -> Self {
        Self { until: Some(condition), ..self }
    }

    pub(super) fn fails(self) -> Self {
        Self { fails: true, ..self }
    }

    pub(super) fn shows(mut self, text: &'static str) -> Self {
        self.shows.push(text);
        self
    }

    fn script(&self) -> String {
        let wait = self.until.map(|condition| {
            format!(
                "n=0; until {{ {condition}; }} >/dev/null; do \
                 [ $((n += 1)) -lt 600 ] || {{ echo 'waited in vain for: {condition}'; exit 1; }}; usleep 100000; done"
            )
        });
        format!("{}\nstatus=$?\n{}\necho {END}$status\n", self.command, wait.unwrap_or_default())
    }

    fn judge(&self, output: &str, status: &str) -> Result<()> {
        let expected = if self.fails { "fail" } else { "succeed" };
        ensure!((status != "0") == self.fails, "`{}` was to {expected}, and its status is {status}", self.command);
        for text in &self.shows {
            ensure!(output.contains(text), "`{}` did not print {text:?}", self.command);
        }
        Ok(())
    }
}

/// Runs `steps` in one shell, as `root` or `alice`.
pub(super) fn play(title: &str, guest: &Guest, user: &str, steps: &[Step]) -> Result<()> {
    println!("\n=== {title} ===\n");
    let _work = Work::start("Waiting for the guest");
    let script = steps.iter().fold("exec 2>&1\n".to_owned(), |script, step| script + &step.script());
    let launch = format!("{ADD_ALICE} && cd /tmp && su {user} -c \"$0\"");
    let prompt = format!("{user}{}", if user == "root" { '#' } else { '$' });
    let mut transcript = Transcript { steps, prompt, pending: Vec::new(), fault: None };
    let result = guest.run(&["sh", "-c", &launch, &script], &mut transcript, &mut io::stderr());
    if let Some(fault) = transcript.fault {
        return Err(fault);
    }
    result?;
    if let [step, ..] = transcript.steps {
        bail!("the shell ended at `{}`\n{}", step.command, String::from_utf8_lossy(&transcript.pending));
    }
    Ok(())
}

struct Transcript<'a> {
    /// The steps that have not ended yet.
    steps: &'a [Step],
    prompt: String,
    pending: Vec<u8>,
    fault: Option<anyhow::Error>,
}

impl Write for Transcript<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend(bytes);
        while let [step, later @ ..] = self.steps
            && let Ok(text) = String::from_utf8(self.pending.clone())
            && let Some((output, rest)) = text.split_once(END)
            && let Some((status, rest)) = rest.split_once('\n')
        {
            let comment = step.comment.map(|comment| format!("\n# {comment}\n")).unwrap_or_default();
            write!(io::stdout(), "{comment}{} {}\n{output}", self.prompt, step.command)?;
            heartbeat::shown();
            if let Err(fault) = step.judge(output, status) {
                self.fault = Some(fault);
                return Err(io::ErrorKind::Other.into());
            }
            self.steps = later;
            self.pending = rest.into();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_that_turns_out_otherwise_is_a_fault() {
        let refusal = Step::new("kill 1").fails().shows("not permitted");
        assert!(refusal.judge("Operation not permitted\n", "1").is_ok());
        assert!(refusal.judge("Operation not permitted\n", "0").is_err());
        assert!(refusal.judge("No such process\n", "1").is_err());
        assert!(Step::new("true").judge("", "1").is_err());
    }
}
