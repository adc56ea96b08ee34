//! The guest's half of `cargo xtask bench oci`: `oci-bench FILES PODMAN_FILES`, with the sizes of the large images.

isons_tests::guest_only!();

use std::collections::BTreeSet;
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
const PODMAN_ROUNDS: usize = 3;

fn main() -> Result<()> {
    prctl::set_child_subreaper(true)?;
    sh("isons oci install podman; echo containers:3000000:1000000 | tee /etc/subuid > /etc/subgid").ok();
    let sizes = std::env::args().skip(1).map(|files| Ok(files.parse()?)).collect::<Result<Vec<u32>>>()?;
    let [most, most_for_podman] = sizes[..] else { return Err("usage: oci-bench FILES PODMAN_FILES".into()) };
    for files in BTreeSet::from([100, most, most_for_podman]) {
        let directory = format!("/srv/{files}");
        make_image(&directory, files)?;
        println!("\n{:<40}{:>10}{:>10}{:>8}", format!("an image of {files} files"), "first", "later", "ratio");
        bundles(&directory)?;
        if files <= most_for_podman {
            podman(&directory, &format!("box{files}"))?;
        }
    }
    Ok(())
}

fn make_image(directory: &str, files: u32) -> Result<()> {
    for number in 0..files {
        let parent = format!("{directory}/tree/{}", number / 1000);
        if number % 1000 == 0 {
            fs::create_dir_all(&parent)?;
        }
        File::create(format!("{parent}/{number}"))?;
    }
    sh(&format!(
        "cd {directory}; mkdir tree/bin upper work rootfs; cp /bin/busybox tree/bin/true; crun spec; sync
        mount -t overlay overlay -o lowerdir=$PWD/tree,upperdir=$PWD/upper,workdir=$PWD/work rootfs"
    ))
    .ok();
    Ok(())
}

/// From `create` to the process's exit, with crun's example config and the files that an engine binds.
fn bundles(directory: &str) -> Result<()> {
    let path = format!("{directory}/config.json");
    let mut config: Value = serde_json::from_slice(&fs::read(&path)?)?;
    (config["process"]["args"], config["process"]["terminal"]) = (json!(["true"]), json!(false));
    config["root"]["readonly"] = json!(false);
    let bind = |file| json!({ "destination": file, "type": "bind", "source": file, "options": ["rbind", "rprivate"] });
    let mounts = config["mounts"].as_array_mut().ok_or("crun's config has no mounts")?;
    mounts.extend(["/etc/hosts", "/etc/hostname", "/etc/resolv.conf"].map(bind));

    let mut subjects = vec![("crun", "crun", None), ("isons-oci, range", "isons-oci", Some("range"))];
    if isons_sys::clone::isolated_supported() {
        subjects.push(("isons-oci, the kernel's best", "isons-oci", None));
    }
    let mut yardstick = None;
    for (label, runtime, mode) in subjects {
        config["annotations"] = mode.map_or(json!({}), |mode| json!({ "isons.mode": mode }));
        fs::write(&path, config.to_string())?;
        // The first start of a minute surveys the host's ids.
        sh("rm -f /run/isons-oci/survey").ok();
        row(label, ROUNDS, &mut yardstick, || {
            let start = Instant::now();
            run(&[runtime, "create", "--bundle", directory, "--pid-file", "/run/bench.pid", "bench"]).ok();
            run(&[runtime, "start", "bench"]).ok();
            let pid = Pid::from_raw(fs::read_to_string("/run/bench.pid")?.parse()?);
            assert_eq!(waitpid(pid, None)?, WaitStatus::Exited(pid, 0));
            let cost = start.elapsed();
            run(&[runtime, "delete", "bench"]).ok();
            Ok(cost)
        })?;
    }
    Ok(())
}

/// The whole of `podman run`, since `--userns=auto` does its work before the runtime starts.
fn podman(directory: &str, image: &str) -> Result<()> {
    sh(&format!("tar -C {directory}/tree -c . | podman import - {image}; sync")).ok();
    let mut yardstick = None;
    for option in ["--runtime=crun", "--runtime=isons", "--userns=auto"] {
        row(&format!("podman run {option}"), PODMAN_ROUNDS, &mut yardstick, || {
            let start = Instant::now();
            run(&["podman", "run", "--rm", "--network=none", option, image, "/bin/true"]).ok();
            Ok(start.elapsed())
        })?;
    }
    Ok(())
}

/// Prints the first cost, and the median of `rounds` more. Under `--icount` a nanosecond is an instruction.
fn row(label: &str, rounds: usize, yardstick: &mut Option<f64>, once: impl Fn() -> Result<Duration>) -> Result<()> {
    let millions = |_| {
        // What the kernel frees late is not this start's cost.
        std::thread::sleep(Duration::from_millis(500));
        once().map(|cost| cost.as_secs_f64() * 1e3)
    };
    let mut costs = (0..=rounds).map(millions).collect::<Result<Vec<_>>>()?;
    let first = costs.remove(0);
    costs.sort_by(f64::total_cmp);
    let later = costs[rounds / 2];
    println!("{label:<40}{first:>10.1}{later:>10.1}{:>8.2}", later / *yardstick.get_or_insert(later));
    Ok(())
}
