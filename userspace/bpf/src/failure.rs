//! An error that says what a failed call was for.

use std::error::Error;
use std::fmt::{self, Display};

/// A call that failed. Its source is boxed, so that aya's types stay out of the interfaces that pass it on.
#[derive(Debug)]
pub struct Failure {
    action: String,
    source: Box<dyn Error + Send + Sync>,
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // aya's errors keep the errno in their source, and say too little without it.
        let mut text = format!("cannot {}", self.action);
        for cause in std::iter::successors(self.source(), |&cause| cause.source()).map(ToString::to_string) {
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        f.write_str(&text)
    }
}

impl Error for Failure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.source)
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
