//! The virtio ports that lead to the lab.
//!
//! A port can be open only once, so the command gets pipes, and these functions copy between the two.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

const DEVICE_TIMEOUT: Duration = Duration::from_secs(120);
/// A pipe's default capacity, so one read empties it.
const CHUNK: usize = 65536;

/// Polls `probe`, because devices appear some time after their driver is loaded.
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return Ok(found);
        }
        ensure!(start.elapsed() < DEVICE_TIMEOUT, "{what} did not appear");
        thread::sleep(Duration::from_millis(2));
    }
}

pub(crate) fn open(name: &str) -> Result<File> {
    wait_for(name, || {
        let port = fs::read_dir("/sys/class/virtio-ports")
            .ok()?
            .flatten()
            .find(|port| fs::read_to_string(port.path().join("name")).is_ok_and(|text| text.trim_end() == name))?;
        File::options().read(true).write(true).open(Path::new("/dev").join(port.file_name())).ok()
    })
}

/// Copies `pipe` to `port` until it ends or `done` is closed, and returns the number of bytes.
///
/// A process left in the background may hold the pipe for ever, hence `done`.
pub(crate) fn send(mut pipe: PipeReader, mut port: &File, done: &PipeReader) -> io::Result<u64> {
    let mut buffer = vec![0; CHUNK];
    let mut total = 0;
    loop {
        // `done` is looked at first, so that whatever was written before it closed is seen.
        let mut fds = [done.as_fd(), pipe.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut fds, PollTimeout::NONE) {
            Err(Errno::EINTR) => continue,
            result => result?,
        };
        let [finished, readable] = fds.map(|fd| fd.any().unwrap_or(true));
        let length = if readable { pipe.read(&mut buffer)? } else { 0 };
        port.write_all(&buffer[..length])?;
        total += length as u64;
        if finished || length == 0 {
            return Ok(total);
        }
    }
}

/// Copies the chunks that arrive on `port` to `pipe`.
pub(crate) fn receive(mut port: File, mut pipe: PipeWriter) -> io::Result<()> {
    // A read reports the end until the host's side is connected, where a write waits for that.
    port.write_all(b"\n")?;
    loop {
        let mut length = [0; 4];
        port.read_exact(&mut length)?;
        let mut chunk = vec![0; u32::from_le_bytes(length) as usize];
        if chunk.is_empty() {
            return Ok(());
        }
        port.read_exact(&mut chunk)?;
        pipe.write_all(&chunk)?;
    }
}
