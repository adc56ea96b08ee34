//! The guest's half of `cargo xtask bench oci`: `oci-bench PART...`. Under `--icount` a nanosecond is an instruction.

isons_tests::guest_only!();

use std::error::Error;
use std::fs::{self, File};
use std::time::{Duration, Instant};

use isons_tests::{run, sh};
use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUNDS: usize = 5;
/// For what takes an emulator long.
const FEW_ROUNDS: usize = 3;

const LARGE_IMAGE: u32 = 100_000;
const CONTAINERS: usize = 200;
const PROCESSES: usize = 2_000;

/// What a container does to its own files: it writes, reads, lists, copies up and deletes.
const FILE_WORK: &str = "dd if=/dev/zero of=/big bs=64k count=500; dd if=/big of=/dev/null bs=64k; rm /big
    cp -a /0 /copy; find /copy /0 -size +1; tar -c /copy > /dev/null; touch /0/*; rm -r /copy";

/// `$box` is a running container.
const COPIES: [(&str, &str); 2] = [
    ("docker cp of 200 MB, in", "docker cp /srv/big $box:/copied"),
    ("docker cp of 200 MB, out", "docker cp $box:/copied - > /dev/null"),
];

fn main() -> Result<()> {
    prctl::set_child_subreaper(true)?;
    for part in std::env::args().skip(1) {
        match part.as_str() {
            "starts" => without_systemd(|| starts("an image of 100 files", &bundle("small", 100)?))
                .and_then(|()| starts("the same, with systemd's work", &bundle("watched", 100)?)),
            "large-image" => {
                without_systemd(|| starts(&format!("{LARGE_IMAGE} files"), &bundle("large", LARGE_IMAGE)?))
            }
            "first-start" => without_systemd(first_start),
            "processes" => without_systemd(beside_processes),
            "containers" => without_systemd(beside_containers),
            "memory" => memory(),
            "file-io" => file_io(),
            "copy" => copies(),
            _ => Err(format!("there is no part {part}").into()),
        }?;
    }
    Ok(())
}

/// systemd reads the whole mount table at each change to it, which on the one CPU here would count as the runtime's.
fn without_systemd(job: impl FnOnce() -> Result<()>) -> Result<()> {
    const FREEZE: &str = "/sys/fs/cgroup/init.scope/cgroup.freeze";
    // The first start after a boot asks systemd for its accounts.
    run(&["isons-oci", "run", "--bundle", &bundle(&format!("first-{}", fastrand::u32(..)), 100)?, "first"]).ok();
    fs::write(FREEZE, "1")?;
    let done = job();
    fs::write(FREEZE, "0")?;
    done
}

fn heading(title: &str) {
    println!("\n{title:<44}{:>10}{:>10}{:>8}", "first", "later", "ratio");
}

/// A tree with busybox and `files` more. Returns its path.
fn tree(files: u32) -> Result<String> {
    let tree = format!("/srv/tree-{files}");
    if !fs::exists(&tree)? {
        for number in 0..files {
            let parent = format!("{tree}/{}", number / 1000);
            if number % 1000 == 0 {
                fs::create_dir_all(&parent)?;
            }
            File::create(format!("{parent}/{number}"))?;
        }
        sh(&format!(
            "cd {tree}; mkdir bin; cp /bin/busybox bin; for it in sh true sleep; do ln -s busybox bin/$it; done"
        ))
        .ok();
    }
    Ok(tree)
}

/// crun's example config on an overlay, with the files that an engine binds. Returns the bundle's path.
fn bundle(name: &str, files: u32) -> Result<String> {
    let directory = format!("/srv/{name}");
    sh(&format!(
        "mkdir {directory}; cd {directory}; mkdir upper work rootfs; crun spec
        mount -t overlay overlay -o lowerdir={},upperdir=$PWD/upper,workdir=$PWD/work rootfs",
        tree(files)?
    ))
    .ok();
    let path = format!("{directory}/config.json");
    let mut config: Value = serde_json::from_slice(&fs::read(&path)?)?;
    config["process"]["args"] = json!(["true"]);
    config["process"]["terminal"] = json!(false);
    config["root"]["readonly"] = json!(false);
    let bind = |file| json!({ "destination": file, "type": "bind", "source": file, "options": ["rbind", "rprivate"] });
    let mounts = config["mounts"].as_array_mut().ok_or("crun's config has no mounts")?;
    mounts.extend(["/etc/hosts", "/etc/hostname", "/etc/resolv.conf"].map(bind));
    fs::write(&path, config.to_string())?;
    Ok(directory)
}

fn starts(title: &str, bundle: &str) -> Result<()> {
    heading(title);
    let mut yardstick = None;
    ["crun", "isons-oci"].iter().try_for_each(|runtime| row(runtime, ROUNDS, &mut yardstick, || life(runtime, bundle)))
}

/// `create`, `start`, the process's exit and `delete`.
fn life(runtime: &str, bundle: &str) -> Result<()> {
    run(&[runtime, "create", "--bundle", bundle, "--pid-file", "/run/bench.pid", "bench"]).ok();
    run(&[runtime, "start", "bench"]).ok();
    let pid = Pid::from_raw(fs::read_to_string("/run/bench.pid")?.parse()?);
    assert_eq!(waitpid(pid, None)?, WaitStatus::Exited(pid, 0));
    run(&[runtime, "delete", "bench"]).ok();
    Ok(())
}

/// Only a `find` that prints owners must look at each file, as the runtime must.
fn first_start() -> Result<()> {
    heading(&format!("the first start of {LARGE_IMAGE} files"));
    let bundle = bundle("unknown", LARGE_IMAGE)?;
    let layer = tree(LARGE_IMAGE)?;
    let mut yardstick = None;
    for (label, action) in [("find, with owners, and a later start", "-printf %U:%G"), ("find, and a later start", "")]
    {
        row(label, FEW_ROUNDS, &mut yardstick, || {
            sh(&format!("find {layer} {action} > /dev/null")).ok();
            life("isons-oci", &bundle)
        })?;
    }
    row("a first start", FEW_ROUNDS, &mut yardstick, || {
        // A layer whose top has changed is a new one.
        fs::set_permissions(&layer, fs::metadata(&layer)?.permissions())?;
        life("isons-oci", &bundle)
    })
}

fn beside_processes() -> Result<()> {
    sh(&format!("for number in $(seq {PROCESSES}); do busybox sleep 9999 & done")).ok();
    starts(&format!("{PROCESSES} processes alive"), &bundle("beside-processes", 100)?)?;
    sh("pkill -f '^busybox sleep'").ok();
    Ok(())
}

/// Those that are created and never started stay as long as running ones.
fn beside_containers() -> Result<()> {
    for number in 0..CONTAINERS {
        let name = format!("other-{number}");
        run(&["isons-oci", "create", "--bundle", &bundle(&name, 100)?, &name]).ok();
    }
    starts(&format!("{CONTAINERS} containers alive"), &bundle("beside-containers", 100)?)?;
    sh("for id in $(crun list -q); do isons-oci delete --force $id; done; umount /srv/other-*/rootfs").ok();
    Ok(())
}

/// The upper layer is on a tmpfs, since waits for a disk would drown the difference.
fn file_io() -> Result<()> {
    heading("the container's own file I/O");
    let mut yardstick = None;
    sh("mkdir /srv/ram; mount -t tmpfs none /srv/ram").ok();
    for runtime in ["runc", "isons-oci"] {
        let bundle = bundle(&format!("ram/{runtime}"), 1000)?;
        let script = format!("while read go < /fifos/go; do {FILE_WORK}; echo > /fifos/done; done 2> /dev/null");
        let path = format!("{bundle}/config.json");
        let mut config: Value = serde_json::from_slice(&fs::read(&path)?)?;
        config["process"]["args"] = json!(["sh", "-ec", script]);
        let fifos = json!({ "destination": "/fifos", "type": "bind", "source": "fifos", "options": ["bind"] });
        config["mounts"].as_array_mut().ok_or("the config has no mounts")?.push(fifos);
        fs::write(&path, config.to_string())?;
        sh(&format!("cd {bundle}; mkdir fifos; mkfifo fifos/go fifos/done; {runtime} run --detach --pid-file pid io"))
            .ok();
        row(runtime, ROUNDS, &mut yardstick, || {
            fs::write(format!("{bundle}/fifos/go"), "\n")?;
            Ok(fs::read(format!("{bundle}/fifos/done")).map(drop)?)
        })?;
        run(&[runtime, "kill", "io", "KILL"]).ok();
        waitpid(Pid::from_raw(fs::read_to_string(format!("{bundle}/pid"))?.parse()?), None)?;
        run(&[runtime, "delete", "io"]).ok();
    }
    Ok(())
}

fn copies() -> Result<()> {
    sh(&format!(
        "isons oci install docker; systemctl start docker; tar -C {} -c . | docker import - box
        head -c 200000000 /dev/zero > /srv/big
        for runtime in runc isons; do docker run -d --runtime $runtime --network none --name $runtime box sleep 9999; done",
        tree(1000)?
    ))
    .ok();
    for (title, script) in COPIES {
        heading(title);
        let mut yardstick = None;
        for runtime in ["runc", "isons"] {
            row(runtime, FEW_ROUNDS, &mut yardstick, || {
                sh(&format!("box={runtime}; {script}")).ok();
                Ok(())
            })?;
        }
    }
    sh("docker rm -f runc isons; rm /srv/big; systemctl stop docker docker.socket containerd").ok();
    Ok(())
}

/// Of the only helper on the host, which therefore shares no page of its program.
fn memory() -> Result<()> {
    let bundle = bundle("idle", 1000)?;
    run(&["isons-oci", "create", "--bundle", &bundle, "idle"]).ok();
    let show = || sh("sleep 3; grep 'Private_[CD]' /proc/$(pgrep -nx isons-view)/smaps_rollup").ok();
    println!("\nan idle helper:\n{}", show());
    sh(&format!("cd {bundle}/rootfs; dd if=/dev/zero of=big bs=1M count=5; tar -c . | wc -c")).ok();
    println!("\nand after a copy and an export:\n{}", show());
    run(&["isons-oci", "delete", "--force", "idle"]).ok();
    Ok(())
}

/// Prints the first cost, and the median of `rounds` more, in millions.
fn row(label: &str, rounds: usize, yardstick: &mut Option<f64>, once: impl Fn() -> Result<()>) -> Result<()> {
    let millions = |_| {
        // What the kernel frees or writes late is not this round's cost.
        nix::unistd::sync();
        std::thread::sleep(Duration::from_millis(500));
        let start = Instant::now();
        once().map(|()| start.elapsed().as_secs_f64() * 1e3)
    };
    let mut costs = (0..=rounds).map(millions).collect::<Result<Vec<_>>>()?;
    let first = costs.remove(0);
    costs.sort_by(f64::total_cmp);
    let later = costs[rounds / 2];
    println!("{label:<44}{first:>10.1}{later:>10.1}{:>8.2}", later / *yardstick.get_or_insert(later));
    Ok(())
}
