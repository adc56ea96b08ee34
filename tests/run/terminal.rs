//! An interactive command gets a terminal of its own, which follows the caller's.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::process::{Child, Command};

use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{Winsize, openpty};
use nix::sys::termios::tcgetattr;

use crate::support::{Expect, Scratch, sh};

/// A command in the foreground of a terminal that the test types into.
struct Session {
    child: Child,
    master: File,
    slave: OwnedFd,
}

impl Session {
    fn start(options: &str, script: &str) -> Self {
        let pty = openpty(&Winsize { ws_row: 31, ws_col: 97, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        let child = Command::new("setsid")
            .args(["-c", "sh", "-c", &format!("exec isons run $MODE {options}"), script])
            .stdin(pty.slave.try_clone().unwrap())
            .stdout(pty.slave.try_clone().unwrap())
            .spawn()
            .unwrap();
        Self { child, master: pty.master.into(), slave: pty.slave }
    }

    #[track_caller]
    fn expect(&mut self, words: &str) {
        let mut shown = Vec::new();
        while !shown.ends_with(words.as_bytes()) {
            let mut fds = [PollFd::new(self.master.as_fd(), PollFlags::POLLIN)];
            let ready = poll(&mut fds, 60_000u16).unwrap();
            assert_eq!(ready, 1, "{words:?} did not follow {:?}", String::from_utf8_lossy(&shown));
            let mut byte = [0];
            self.master.read_exact(&mut byte).unwrap();
            shown.extend(byte);
        }
    }

    fn status(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }
}

#[test]
fn typing_resizing_and_interrupting_reach_the_command_and_the_settings_come_back() {
    let tree = Scratch::tree();
    let script = "stty size; read line; echo got-$line; trap 'stty size' WINCH; trap 'exit 9' INT
        echo waiting > /dev/tty; while :; do sleep 0.1; done";
    let fresh = tcgetattr(openpty(None, None).unwrap().slave).unwrap();
    for options in [String::new(), format!("--rootfs {tree}")] {
        let mut session = Session::start(&format!("{options} -- sh -c \"$0\""), script);
        session.expect("31 97\r\n");
        assert_ne!(tcgetattr(&session.slave).unwrap(), fresh);
        session.master.write_all(b"it\r").unwrap();
        session.expect("got-it\r\nwaiting\r\n");
        sh(&format!("stty rows 40 < /proc/{}/fd/{}", std::process::id(), session.slave.as_raw_fd())).prints();
        session.expect("40 97\r\n");
        session.master.write_all(b"\x03").unwrap();
        assert_eq!(session.status(), Some(9));
        assert_eq!(tcgetattr(&session.slave).unwrap(), fresh);
    }
}

#[test]
fn a_redirected_command_is_interrupted_but_does_not_control_the_callers_terminal() {
    let script = "(: < /dev/tty) 2> /dev/null || echo no-terminal; exec sleep 1000";
    let mut session = Session::start("-- sh -c \"$0\" < /dev/null", script);
    session.expect("no-terminal\r\n");
    session.master.write_all(b"\x03").unwrap();
    assert_eq!(session.status(), Some(130));
}
