//! An error that says what a failed call was for.

use std::error::Error;
use std::fmt::{self, Display};

use crate::log;

/// A call that failed. Its source is boxed, so that aya's types stay out of the interfaces that pass it on.
#[derive(Debug)]
pub struct Failure {
    action: String,
    source: Box<dyn Error + Send + Sync>,
}

impl Failure {
    fn causes(&self) -> impl Iterator<Item = &(dyn Error + 'static)> {
        std::iter::successors(Some(&*self.source as &dyn Error), |&cause| cause.source())
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // aya's errors keep the errno in their source, and say too little without it.
        let mut text = format!("cannot {}", self.action);
        let mut below = String::new();
        for cause in self.causes().map(ToString::to_string) {
            let (words, log) = log::split(&cause);
            if !text.contains(words) {
                text = format!("{text}: {words}");
            }
            if !log.is_empty() {
                below = log::tail(log);
            }
        }
        write!(f, "{text}{below}")
    }
}

impl Error for Failure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        // Whoever prints the chain of sources would print the whole log again.
        self.causes().find(|cause| log::split(&cause.to_string()).1.is_empty())
    }
}

/// Says what a failed call was for.
pub trait Attempt<T> {
    /// `action` completes the sentence "cannot ...".
    fn to(self, action: impl Display) -> Result<T, Failure>;
}

impl<T, E: Error + Send + Sync + 'static> Attempt<T> for Result<T, E> {
    fn to(self, action: impl Display) -> Result<T, Failure> {
        self.map_err(|source| Failure { action: action.to_string(), source: source.into() })
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use aya::EbpfError;
    use aya::programs::ProgramError;
    use aya_obj::VerifierLog;

    use super::*;

    #[test]
    fn the_end_of_the_verifiers_log_stands_below_the_first_line() {
        let log = String::from_iter((1..=100).map(|line| format!("line {line}\n")));
        let refusal = ProgramError::LoadError { io_error: io::Error::other("no"), verifier_log: VerifierLog::new(log) };
        let failure = Err::<(), _>(EbpfError::from(refusal)).to("load it").unwrap_err();
        assert_eq!(failure.source().unwrap().to_string(), "no");
        let message = failure.to_string();
        let lines = Vec::from_iter(message.lines());
        assert!(lines[0].starts_with("cannot load it: ") && lines[0].ends_with("returned no"), "{message}");
        assert_eq!((lines.len(), lines[1], lines[12]), (13, "  line 89", "  line 100"));
    }
}
