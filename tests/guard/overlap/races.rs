//! Writers that race.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::thread;

use isons_tests::{Userns, become_user, eventually};
use nix::errno::Errno;

use crate::fixture::{REFUSED, Rule, ask, fresh, holding, range};

pub(super) fn one_of_many_racing_writers_wins(rule: Rule) {
    const WRITERS: usize = 6;
    for _ in 0..8 {
        let (start, barrier) = (fresh(), &Barrier::new(WRITERS));
        let namespaces = [(); WRITERS].map(|()| Userns::new());
        let verdicts = thread::scope(|scope| {
            let writers = Vec::from_iter((start..).zip(&namespaces).map(|(start, namespace)| {
                scope.spawn(move || {
                    barrier.wait();
                    namespace.write("uid_map", range(start, 100))
                })
            }));
            Vec::from_iter(writers.into_iter().map(|writer| writer.join().unwrap()))
        });
        assert!(verdicts.iter().all(|verdict| [Ok(()), REFUSED].contains(verdict)), "{verdicts:?}");
        assert_eq!(verdicts.iter().flatten().count(), if rule == Rule::On { 1 } else { WRITERS });
    }
}

/// Runs `body` while another thread repeats `noise`.
fn during<T>(noise: impl Fn() + Sync, body: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (done, started) = (AtomicBool::new(false), Barrier::new(2));
    thread::scope(|scope| {
        let _stop = Stop(&done);
        scope.spawn(|| {
            started.wait();
            while !done.load(Relaxed) {
                noise();
            }
        });
        started.wait();
        body()
    })
}

pub(super) fn writes_that_must_fail_never_make_a_valid_one_fail(rule: Rule) {
    let start = fresh();
    let (failing, valid) = (Userns::after(|| become_user(1000)), [(); 30].map(|()| Userns::new()));
    // The file has the rights of its opener, who owns the namespace and has no capability outside it.
    nix::unistd::seteuid(1000.into()).unwrap();
    let powerless = File::options().write(true).open(failing.path("uid_map"));
    nix::unistd::seteuid(0.into()).unwrap();
    let powerless = powerless.unwrap();
    let noise = || {
        assert_eq!(nix::unistd::write(&powerless, range(start, 100).as_bytes()), Err(Errno::EPERM));
        assert_eq!(failing.write("uid_map", range(start, 100) + "x"), Err(Errno::EINVAL));
    };
    during(noise, || {
        for (id, namespace) in (start..).zip(&valid) {
            assert_eq!(namespace.write("uid_map", range(id, 1)), Ok(()));
        }
    });
    assert_eq!(ask(start, 1), rule.overlap());
}

pub(super) fn a_buffer_that_another_thread_changes_is_judged_as_installed(rule: Rule) {
    let mut seen = [0; 2];
    eventually("both texts were written several times", || {
        // The two ranges differ in the last digit of their start.
        let start = fresh();
        let (_holder, namespace) = (holding(start, 1), Userns::new());
        let text = Vec::from_iter(format!("0 {start} 1").bytes().map(AtomicU8::new));
        let file = File::options().write(true).open(namespace.path("uid_map")).unwrap();
        let flip = || _ = text[text.len() - 3].fetch_xor(1, Relaxed);
        // SAFETY: the buffer has that many bytes, and outlives the call.
        let write = || Errno::result(unsafe { libc::write(file.as_raw_fd(), text.as_ptr().cast(), text.len()) });
        let verdict = during(flip, write).map(drop);

        let got_the_free_id = namespace.read("uid_map") == [[0, start + 1, 1]];
        let expected = if got_the_free_id { (Ok(()), rule.overlap()) } else { (rule.overlap(), Ok(())) };
        assert_eq!((verdict, ask(start + 1, 1)), expected);
        seen[usize::from(got_the_free_id)] += 1;
        seen.iter().all(|&count| count >= 4)
    });
}
