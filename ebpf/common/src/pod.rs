//! The layouts that the loader copies in and out of maps.

#![allow(unsafe_code)]

use crate::{Event, EventKey, Landmarks, Namespace, Offsets, Request, Rule, RuleSet, Settings, Totals, Usage};

macro_rules! pod {
    ($($layout:ty),*) => {$(
        // SAFETY: each is `repr(C)` and made of integers, without padding.
        unsafe impl aya::Pod for $layout {}
    )*};
}

pod!(Event, EventKey, Landmarks, Namespace, Request, Offsets, Rule, RuleSet, Settings, Totals, Usage);

/// These sizes are the sums of the fields, and part of the pinned format.
const _: () = assert!(size_of::<Namespace>() == 384 && size_of::<Event>() == 608 && size_of::<Totals>() == 48);
const _: () = assert!(size_of::<Usage>() == 56);
