//! The log of what each user was given.

use std::fmt::Arguments;
use std::sync::Mutex;

use isons_sys::log::{Line, Shares, WINDOW};

use crate::lock;

#[derive(Default)]
pub(crate) struct Log(Mutex<Shares>);

impl Log {
    pub(crate) fn note(&self, account: u32, line: Arguments<'_>) {
        let share = lock(&self.0).count(account);
        match share {
            Line::Within => tracing::info!("{line}"),
            Line::FirstBeyond => {
                tracing::warn!("uid {account} has had its share of the log; the rest is left out for up to {WINDOW:?}");
            }
            Line::Beyond => {}
        }
    }
}
