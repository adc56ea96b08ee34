//! `struct clone_args` and its flags, as the patched kernel has them.

#![allow(non_camel_case_types, unreachable_pub)]

pub const CLONE_NEWUSER_ISOLATED: u64 = 1 << 48;
pub const CLONE_NEWUSER_OWNER: u64 = 1 << 49;

#[repr(C, align(8))]
#[derive(Default)]
pub struct clone_args {
    pub flags: u64,
    pub pidfd: u64,
    pub child_tid: u64,
    pub parent_tid: u64,
    pub exit_signal: u64,
    pub stack: u64,
    pub stack_size: u64,
    pub tls: u64,
    pub set_tid: u64,
    pub set_tid_size: u64,
    pub cgroup: u64,
    pub owner_uid: u64,
    pub owner_gid: u64,
}
