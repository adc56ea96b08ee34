//! What `isons` does with terminals and pipes.

use std::fs::File;
use std::io::{self, Read};
use std::process::{Command, Stdio};

fn isons(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_isons"));
    command.env_clear().env("TERM", "xterm").args(args.split(' '));
    command
}

const FAULTY: &str = "map compose --base 1000000:65536 --raw /nowhere --kind uid";

fn on_a_terminal(mut command: Command) -> io::Result<String> {
    let pty = nix::pty::openpty(None, None)?;
    command.stderr(pty.slave).status()?;
    drop(command);
    let mut shown = Vec::new();
    // A terminal with nobody on its other side ends in EIO.
    let _ = File::from(pty.master).read_to_end(&mut shown);
    Ok(String::from_utf8_lossy(&shown).into_owned())
}

#[test]
fn colour_goes_only_to_a_terminal_and_not_under_no_color() {
    assert!(on_a_terminal(isons(FAULTY)).unwrap().starts_with("\x1b["));
    let mut plain = isons(FAULTY);
    plain.env("NO_COLOR", "1");
    assert!(on_a_terminal(plain).unwrap().starts_with("error: "));
    assert!(isons(FAULTY).output().unwrap().stderr.starts_with(b"error: "));
}

#[test]
fn a_closed_pipe_ends_the_command_in_silence() {
    let root = tempfile::tempdir().unwrap();
    let commands = ["list", "list --json", "doctor", "range list", "range free --json", "subid list --json"];
    for args in commands.into_iter().chain(["map compose --base 1000000:65536 --kind uid"]) {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut command = isons(&format!("--root {} {args}", root.path().display()));
        let output = command.stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(141), ""), "{args}");
    }
}
