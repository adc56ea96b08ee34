//! Other tools that trace the very functions through which the guard is called.

use std::fs;
use std::os::fd::{FromRawFd, OwnedFd};

use isons_sys::btf::KernelTypes;
use isons_tests::{Userns, sh};
use nix::errno::Errno;

use crate::fixture::{REFUSED, ask, ensure, event_of, fresh, holding, start, stop};

const TRACING: &str = "/sys/kernel/tracing";

/// Maps of each length that the kernel stores differently must be refused for their last extent, and admitted without.
fn assert_exact() {
    let held = fresh();
    let holder = holding(held, 10);
    for len in [1, 4, 5, 6, 100] {
        let free = fresh();
        let text = |last| {
            let ids = (1..len).map(|line| free + 10 * line).chain([last]);
            String::from_iter((0..).step_by(5).zip(ids).map(|(inside, id)| format!("{inside} {id} 5\n")))
        };
        let namespace = Userns::new();
        assert_eq!(namespace.write("gid_map", text(held + 9)), REFUSED, "{len} extents");
        if len == 1 {
            assert_eq!(event_of(&namespace)["holder"]["pid"], holder.pid().as_raw());
        }
        assert_eq!((namespace.map(&text(free)), ask(free + 4, 1)), (Ok(()), REFUSED), "{len} extents");
    }
}

fn bpf(command: libc::c_int, attr: &mut [u32; 32]) -> OwnedFd {
    // SAFETY: `attr` has the layout that the command takes, and each pointer in it is to live memory.
    let fd = Errno::result(unsafe { libc::syscall(libc::SYS_bpf, command, attr.as_mut_ptr(), size_of_val(attr)) });
    // SAFETY: both commands return a new descriptor.
    unsafe { OwnedFd::from_raw_fd(fd.unwrap() as i32) }
}

/// An fexit program that does nothing. Its trampoline puts another frame on the stack.
fn fexit(types: &KernelTypes, function: &str) -> OwnedFd {
    const BPF_PROG_LOAD: libc::c_int = 5;
    const BPF_LINK_CREATE: libc::c_int = 28;
    const BPF_PROG_TYPE_TRACING: u32 = 26;
    const BPF_TRACE_FEXIT: u32 = 25;
    // r0 = 0; exit
    let (code, licence) = ([0xb7_u64, 0x95], c"GPL");
    let halves = |address: usize| [address as u32, (address >> 32) as u32];
    let mut attr = [0; 32];
    (attr[0], attr[1], attr[17]) = (BPF_PROG_TYPE_TRACING, 2, BPF_TRACE_FEXIT);
    [attr[2], attr[3]] = halves(code.as_ptr().expose_provenance());
    [attr[4], attr[5]] = halves(licence.as_ptr().expose_provenance());
    attr[27] = types.function_id(function).unwrap();
    let program = bpf(BPF_PROG_LOAD, &mut attr);

    let mut attr = [0; 32];
    (attr[0], attr[2]) = (std::os::fd::AsRawFd::as_raw_fd(&program) as u32, BPF_TRACE_FEXIT);
    bpf(BPF_LINK_CREATE, &mut attr)
}

#[test]
fn programs_that_deepen_the_stack_change_no_verdict() {
    ensure(&[]);
    let types = KernelTypes::load().unwrap();
    let mut links = Vec::new();
    for function in ["security_capable", "file_ns_capable", "ns_capable", "proc_gid_map_write"] {
        links.push(fexit(&types, function));
        assert_exact();
    }
    stop();
    start(&[]);
    assert_exact();
    drop(links);
    assert_exact();
}

#[test]
fn tracers_that_replace_return_addresses_change_no_verdict() {
    ensure(&[]);
    sh(&format!("test -e {TRACING}/trace || mount -t tracefs tracefs {TRACING}")).ok();
    let set = |file: &str, text: &str| fs::write(format!("{TRACING}/{file}"), text).unwrap();
    let trace = || fs::read_to_string(format!("{TRACING}/trace")).unwrap();

    set("kprobe_events", "r:asked file_ns_capable");
    set("events/kprobes/enable", "1");
    assert_exact();
    assert!(trace().contains("asked"));
    set("events/kprobes/enable", "0");
    set("kprobe_events", "");

    set("set_ftrace_filter", "map_write file_ns_capable security_capable");
    set("current_tracer", "function_graph");
    assert_exact();
    assert!(trace().contains("map_write"));
    set("current_tracer", "nop");
}
