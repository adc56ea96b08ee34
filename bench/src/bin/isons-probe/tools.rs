//! Whether real tools, unchanged, still start their containers.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{chown, symlink};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use isons_probe::Value;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User};

use crate::Report;
use crate::namespace::become_user;
use crate::process::ask;
use crate::runtime::Runtime;

/// Prints the container's map and an empty line, then stays until its input ends.
const PAYLOAD: &str = "cat /proc/self/uid_map; echo; cat";
const ROOTFS: &str = "/srv/box";
const USER: &str = "probe";
const RUNTIME_DIR: &str = "/run/probe";
const LOG: &str = "/tmp/tool.log";

struct Tool {
    name: &'static str,
    rootless: bool,
    /// Command lines that take a command last. Their containers all run at once.
    starts: Vec<String>,
}

/// Tools that are given a range each get their own, so that none meets what another left behind.
fn tools(runtime: &mut Runtime) -> Result<Vec<Tool>> {
    let lxc = runtime.fresh_range()?;
    fs::write(
        "/srv/lxc.conf",
        format!(
            "lxc.rootfs.path = {ROOTFS}\nlxc.net.0.type = empty\nlxc.mount.auto = proc\n\
             lxc.apparmor.profile = unconfined\nlxc.console.path = none\n\
             lxc.idmap = u 0 {lxc} 65536\nlxc.idmap = g 0 {lxc} 65536\n"
        ),
    )?;

    let tool = |name, rootless, starts: &[String]| Tool { name, rootless, starts: starts.to_vec() };
    let service = |user| format!("systemd-run -q --pipe --collect -p PrivateUsers=yes --uid={user}");
    let nspawn = |machine, ownership| {
        format!(
            "systemd-nspawn -q --pipe --register=no --link-journal=no --resolv-conf=off \
             --timezone=off -D {ROOTFS} -M {machine} --private-users=pick \
             --private-users-ownership={ownership}"
        )
    };
    let podman = |runtime, options: &str| {
        format!(
            "podman --runtime={runtime} --cgroup-manager=cgroupfs --events-backend=none run --rm -i \
             --network=none --passwd=false {options} --rootfs {ROOTFS}"
        )
    };
    let idmapped = |runtime, start| {
        let maps = format!("--uidmap=0:{start}:65536 --gidmap=0:{start}:65536");
        podman(runtime, &format!("{maps} -v /srv/volume:/mnt:idmap"))
    };
    let twice = |start: &str| [start.to_owned(), start.to_owned()];
    Ok(vec![
        tool("unshare", true, &twice("unshare -r")),
        tool("bubblewrap", true, &twice("bwrap --unshare-user --dev-bind / /")),
        tool("private-users", false, &[service("daemon"), service("bin")]),
        tool("nspawn", false, &[nspawn("plain", "off")]),
        tool("nspawn-idmap", false, &[nspawn("mapped", "map")]),
        tool("lxc", false, &["lxc-start -F -n box -f /srv/lxc.conf --".into()]),
        tool("podman-auto", false, &[podman("crun", "--userns=auto:size=65536")]),
        tool("crun-idmap", false, &[idmapped("crun", runtime.fresh_range()?)]),
        tool("runc-idmap", false, &[idmapped("runc", runtime.fresh_range()?)]),
        tool("podman-rootless", true, &[podman("crun", "--cgroups=disabled")]),
        tool("podman-keep-id", true, &twice(&podman("crun", "--cgroups=disabled --userns=keep-id"))),
        tool("docker-isons", false, &twice("docker run --rm -i --network=none --runtime=isons box")),
        tool("podman-isons", false, &twice(&podman("isons", ""))),
        tool(
            "ctr-isons",
            false,
            &["a", "b"].map(|id| format!("ctr run --rm --runc-binary=isons-oci --rootfs {ROOTFS} {id}")),
        ),
    ])
}

pub(crate) fn run(runtime: &mut Runtime, report: Report) -> Result<()> {
    if !Path::new(ROOTFS).exists() {
        prepare().context("setting up; this part needs the Debian guest")?;
    }
    let user = User::from_name(USER)?.context("useradd added no user")?;
    fs::create_dir(RUNTIME_DIR)?;
    chown(RUNTIME_DIR, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;

    runtime.enforce()?;
    for tool in tools(runtime)? {
        let refusals = runtime.refusals()?;
        let value = attempt(&tool, &user)?;
        let unexplained = matches!(value, Value::Failed(_)) && runtime.refusals()? == refusals;
        let note = unexplained.then_some("It failed though no map was refused. compare.json has its messages.");
        report.add_noted(format!("tool.{}", tool.name), value, note);
    }

    // Rootless podman keeps its namespace in a process, and the next mode must see it made anew.
    ask(|| {
        become_user(user.uid.as_raw())?;
        // This fails when there is no such process.
        let _ = kill(Pid::from_raw(-1), Signal::SIGKILL);
        Ok(())
    })?;
    fs::remove_dir_all(RUNTIME_DIR)?;
    runtime.relax()
}

fn prepare() -> Result<()> {
    for dir in ["bin", "dev", "etc", "mnt", "proc", "run", "sys", "tmp", "usr/lib", "var/tmp"] {
        fs::create_dir_all(format!("{ROOTFS}/{dir}"))?;
    }
    // Mount points, which a container's root could not create in a tree of host root's.
    for file in ["hostname", "hosts", "resolv.conf", "os-release", "passwd", "group", "mtab"] {
        File::create(format!("{ROOTFS}/etc/{file}"))?;
    }
    File::create(format!("{ROOTFS}/run/.containerenv"))?;
    fs::copy("/bin/busybox", format!("{ROOTFS}/bin/busybox"))?;
    for applet in ["sh", "cat"] {
        symlink("busybox", format!("{ROOTFS}/bin/{applet}"))?;
    }
    fs::create_dir_all("/srv/volume")?;

    let engines = format!(
        "isons oci install docker && isons oci install podman && systemctl start docker && \
         tar -C {ROOTFS} -c . | docker import - box"
    );
    let started = Command::new("sh").args(["-c", &engines]).stdout(Stdio::null()).status()?;
    ensure!(started.success(), "setting up the engines ended with {started}");

    let added = Command::new("useradd").args(["-m", "-U", USER]).status()?;
    ensure!(added.success(), "useradd ended with {added}");
    let entries = format!("{USER}:100000:65536\nroot:1000000:1000000\ncontainers:3000000:1000000\n");
    fs::write("/etc/subuid", &entries)?;
    Ok(fs::write("/etc/subgid", &entries)?)
}

fn attempt(tool: &Tool, user: &User) -> Result<Value> {
    let log = File::create(LOG)?;
    let mut running = Vec::new();
    let mut works = true;
    for start in &tool.starts {
        let mut command = Command::new("timeout");
        command.args(["--signal=KILL", "240"]);
        command.args(start.split_whitespace()).args(["/bin/sh", "-c", PAYLOAD]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(log.try_clone()?).current_dir("/");
        if tool.rootless {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
            command.env("HOME", &user.dir).env("USER", USER);
            command.env("XDG_RUNTIME_DIR", RUNTIME_DIR);
        }
        let mut child = command.spawn().context("timeout")?;
        works &= is_up_in_a_namespace(&mut child)?;
        running.push(child);
    }
    for mut child in running {
        // Waiting closes the container's input.
        let status = child.wait()?;
        ensure!(status.signal() != Some(libc::SIGKILL), "{} hung", tool.name);
        works &= status.success();
    }
    if works {
        return Ok(Value::Verdict(true));
    }
    let log = String::from_utf8_lossy(&fs::read(LOG)?).into_owned();
    Ok(Value::Failed(log.trim().chars().take(1_000).collect()))
}

fn is_up_in_a_namespace(child: &mut Child) -> Result<bool> {
    let output = BufReader::new(child.stdout.as_mut().context("no stdout")?);
    let mut map = Vec::new();
    for line in output.lines() {
        let line = line?;
        if line.trim().is_empty() {
            return Ok(!map.is_empty() && map != ["0", "0", "4294967295"]);
        }
        map.extend(line.split_whitespace().map(str::to_owned));
    }
    Ok(false)
}
