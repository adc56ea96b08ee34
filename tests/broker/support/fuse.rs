//! A file on a FUSE server that has stopped answering.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::thread;

use nix::mount::{MntFlags, MsFlags, mount, umount2};

/// Any use of it waits until this is dropped, even closing a copy. So do not start a process meanwhile.
pub(crate) struct StuckFile {
    // Closed first, which fails every request.
    _device: File,
    file: File,
}

impl StuckFile {
    pub(crate) const PATH: &str = "/run/stuck";

    pub(crate) fn new() -> Self {
        let device = File::options().read(true).write(true).open("/dev/fuse").expect("open /dev/fuse");
        let options = format!("fd={},rootmode=100644,user_id=0,group_id=0,allow_other", device.as_raw_fd());
        fs::write(Self::PATH, "").expect("make a mount point");
        mount(Some("stuck"), Self::PATH, Some("fuse"), MsFlags::empty(), Some(&*options)).expect("mount");
        let file = thread::scope(|scope| {
            scope.spawn(|| serve_until_opened(&device));
            File::open(Self::PATH).expect("open")
        });
        Self { _device: device, file }
    }
}

fn serve_until_opened(mut device: &File) {
    const OPEN: u8 = 14;
    const INIT: u8 = 26;
    let mut request = vec![0; 1 << 20];
    while request[4] != OPEN {
        assert!(device.read(&mut request).expect("read a request") >= 16);
        let (error, body): (i32, &[u32]) = match request[4] {
            INIT => (0, &[7, 22, 0, 0, 0, 4096]),
            OPEN => (0, &[0; 4]),
            _ => (-libc::ENOSYS, &[]),
        };
        // The header has the length, the error and the request's number.
        let mut answer = [16 + 4 * body.len() as u32, error as u32].map(u32::to_ne_bytes).concat();
        answer.extend(&request[8..16]);
        answer.extend(body.iter().flat_map(|word| word.to_ne_bytes()));
        device.write_all(&answer).expect("answer");
    }
}

impl AsFd for StuckFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for StuckFile {
    fn drop(&mut self) {
        umount2(Self::PATH, MntFlags::MNT_DETACH).expect("unmount");
    }
}
