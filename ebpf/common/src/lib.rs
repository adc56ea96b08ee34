//! What the guard's programs and their loader share.

#![no_std]

pub mod broker;
