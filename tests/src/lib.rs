//! What the guest suites share. Everything here panics on failure, as a test wants.

mod command;
mod process;
mod userns;

use std::time::{Duration, Instant};
use std::{fs, thread};

pub use command::{Finished, Running, add_account, add_user, isons, run, run_as, sh, shell, spawn};
pub use process::{become_user, in_child};
pub use userns::{Userns, hold_namespace};

/// Generous, because guests are emulated on busy hosts, some with KASAN. A test that passes never waits this long.
pub const PATIENCE: Duration = Duration::from_secs(600);

/// Put this in each suite's `main.rs`. Outside a lab guest, the suite will then only list its tests.
#[macro_export]
macro_rules! guest_only {
    () => {
        #[used]
        #[unsafe(link_section = ".init_array")]
        static GUEST_ONLY: extern "C" fn() = $crate::refuse_the_host;
    };
}

#[doc(hidden)]
pub extern "C" fn refuse_the_host() {
    let has =
        |file, word: &str| fs::read_to_string(file).is_ok_and(|text| text.split([' ', '\n', '\0']).any(|w| w == word));
    if !has("/proc/cmdline", isons_guest_init::MARK) && !has("/proc/self/cmdline", "--list") {
        eprintln!("these tests change the system, so they run only in a guest: use `cargo xtask test`");
        std::process::exit(2);
    }
}

/// Waits until `condition` holds. The kernel frees namespaces, among other things, some time after their last use.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never happened that {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Whether the guest's kernel has isolated namespaces. The code under test is not asked.
pub fn has_isolated() -> bool {
    std::path::Path::new("/proc/sys/kernel/userns_isolated_max").exists()
}

/// A sysctl that gets its old value back when this is dropped.
pub struct Sysctl {
    path: String,
    old: String,
}

impl Sysctl {
    #[track_caller]
    pub fn set(name: &str, value: impl ToString) -> Self {
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        let old = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
        fs::write(&path, value.to_string()).unwrap_or_else(|error| panic!("{path}: {error}"));
        Self { path, old }
    }
}

impl Drop for Sysctl {
    fn drop(&mut self) {
        if let Err(error) = fs::write(&self.path, &self.old) {
            eprintln!("cannot restore {}: {error}", self.path);
        }
    }
}
