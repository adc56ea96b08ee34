//! The guest's half of `cargo xtask bench nfs`: `nfs-bench PART...`. Under `--icount` a nanosecond is an instruction.

isons_tests::guest_only!();

use std::error::Error;
use std::fs::{self, File};
use std::time::{Duration, Instant};

use isons_tests::{run, sh};
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUNDS: usize = 3;
const DIRECTORIES: u32 = 100;
const FILES_IN_EACH: u32 = 100;

const RUNTIMES: [&str; 2] = ["runc", "isons-oci"];

/// The export is a tmpfs, since waits for a disk would drown the difference.
const SERVE: &str = "mkdir -p /srv/export /srv/mounted; mount -t tmpfs none /srv/export
    printf '[nfsd]\\ngrace-time=10\\n' > /etc/nfs.conf; systemctl start nfs-server; echo Y > /proc/fs/nfsd/v4_end_grace || true
    exportfs -o rw,no_subtree_check,fsid=0 127.0.0.1:/srv/export; mount -t nfs4 127.0.0.1:/ /srv/mounted";

/// Each with its part, and with whether the client starts with nothing in its caches.
const WORK: [(&str, &str, bool, &str); 8] = [
    ("sequential", "write 64 MB and fsync", false, "dd if=/dev/zero of=/v/big bs=64k count=1024 conv=fsync"),
    ("sequential", "read 64 MB", true, "dd if=/v/big of=/dev/null bs=64k"),
    ("sequential", "the same, cached", false, "dd if=/v/big of=/dev/null bs=64k"),
    ("walk", "walk 10,000 files with stat", true, "find /v/tree -size +1"),
    ("walk", "the same, cached", false, "find /v/tree -size +1"),
    ("walk", "the same, names only", false, "find /v/tree -name none"),
    ("walk", "the same, each by its whole path", false, "busybox find /v/tree -size +1"),
    ("small-files", "open and read 1,000 files", false, "cat /v/tree/?/*"),
];

fn main() -> Result<()> {
    sh(SERVE).ok();
    for directory in 0..DIRECTORIES {
        fs::create_dir_all(format!("/srv/export/tree/{directory}"))?;
        (0..FILES_IN_EACH)
            .try_for_each(|file| File::create(format!("/srv/export/tree/{directory}/{file}")).map(drop))?;
    }
    RUNTIMES.into_iter().try_for_each(start)?;
    println!("{:<36}{:>10}{:>10}{:>8}", "", RUNTIMES[0], RUNTIMES[1], "ratio");
    let is_wanted = |part| std::env::args().any(|wanted| wanted == part);
    for (_, title, is_cold, script) in WORK.into_iter().filter(|(part, ..)| is_wanted(*part)) {
        let [runc, ours] = RUNTIMES.map(|runtime| median(runtime, is_cold, script));
        let (runc, ours) = (runc?, ours?);
        println!("{title:<36}{runc:>10.1}{ours:>10.1}{:>8.2}", ours / runc);
    }
    RUNTIMES.into_iter().for_each(|runtime| drop(run(&[runtime, "delete", "--force", runtime]).ok()));
    sh("umount -l /srv/mounted").ok();
    Ok(())
}

/// A container with the host's programs, which runs each line that comes through a FIFO and answers with its status.
fn start(runtime: &str) -> Result<()> {
    let bundle = format!("/srv/{runtime}");
    sh(&format!(
        "mkdir -p {bundle}/rootfs {bundle}/fifos; cd {bundle}; mkfifo fifos/go fifos/done; runc spec
        for name in bin lib lib64; do ln -s usr/$name rootfs; done"
    ))
    .ok();
    let path = format!("{bundle}/config.json");
    let mut config: Value = serde_json::from_slice(&fs::read(&path)?)?;
    let obey = "while read -r line < /fifos/go; do eval \"$line\" 2> /dev/null; echo $? > /fifos/done; done";
    config["process"]["args"] = json!(["sh", "-c", obey]);
    config["process"]["terminal"] = json!(false);
    let bind = |(from, to)| json!({ "destination": to, "type": "bind", "source": from, "options": ["bind"] });
    let mounts = config["mounts"].as_array_mut().ok_or("runc's config has no mounts")?;
    mounts.extend([("/usr", "/usr"), ("fifos", "/fifos"), ("/srv/mounted", "/v")].map(bind));
    fs::write(&path, config.to_string())?;
    run(&[runtime, "run", "--detach", "--bundle", &bundle, runtime]).ok();
    Ok(())
}

/// In millions. A first round is not counted.
fn median(runtime: &str, is_cold: bool, script: &str) -> Result<f64> {
    let obey = |line: &str| -> Result<()> {
        fs::write(format!("/srv/{runtime}/fifos/go"), format!("{line}\n"))?;
        let status = fs::read_to_string(format!("/srv/{runtime}/fifos/done"))?;
        if status == "0\n" { Ok(()) } else { Err(format!("`{line}` failed under {runtime}").into()) }
    };
    let round = |_| {
        if is_cold {
            // The relay lets go of its directories only after the first.
            for _ in 0..2 {
                fs::write("/proc/sys/vm/drop_caches", "3")?;
                std::thread::sleep(Duration::from_millis(300));
            }
            obey("{ find --version; dd --version; } > /dev/null; stat /v > /dev/null")?;
        }
        std::thread::sleep(Duration::from_millis(300));
        let start = Instant::now();
        obey(script).map(|()| start.elapsed().as_secs_f64() * 1e3)
    };
    let mut costs = (0..=ROUNDS).map(round).collect::<Result<Vec<_>>>()?.split_off(1);
    costs.sort_by(f64::total_cmp);
    Ok(costs[ROUNDS / 2])
}
