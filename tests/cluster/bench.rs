//! The guest's half of `cargo xtask bench cluster`: `cluster-bench ROUNDS`.

isons_tests::guest_only!();

use std::error::Error;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use isons_tests::{sh, shell, spawn};
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// kubectl would take longer to start than the difference that is looked for.
const CURL: &str = "curl --fail --silent --no-buffer --cacert /var/lib/lab-cluster/ca.crt --oauth2-bearer lab";
const PODS: &str = "https://10.99.0.1/api/v1/namespaces/default/pods";

fn main() -> Result<()> {
    let rounds: usize = std::env::args().nth(1).ok_or("usage: cluster-bench ROUNDS")?.parse()?;
    sh("start-cluster; helm install isons /root/packaging/helm/isons --set guard.mode=enforce --wait --timeout 20m")
        .ok();
    let mut seconds = [Vec::new(), Vec::new()];
    for round in 0..=rounds {
        for (which, class) in [Value::Null, json!("isons")].into_iter().enumerate() {
            let cost = start_pod(&format!("pod-{round}-{which}"), class)?;
            // The first round fills the caches.
            seconds[which].extend((round > 0).then_some(cost.as_secs_f64()));
        }
    }
    println!("Seconds from creating a pod to its phase Running, in {rounds} alternating rounds:");
    let [usual, ours] = [("runc", 0), ("isons", 1)].map(|(label, which)| {
        seconds[which].sort_by(f64::total_cmp);
        println!("{label:<8}median {:.2} of {:.2?}", seconds[which][rounds / 2], seconds[which]);
        seconds[which][rounds / 2]
    });
    println!("ratio   {:.2}", ours / usual);
    print_memory()
}

fn start_pod(name: &str, class: Value) -> Result<Duration> {
    let container = json!({ "name": "main", "image": "localhost/box", "imagePullPolicy": "Never" });
    let pod = json!({ "metadata": { "name": name }, "spec": { "runtimeClassName": class, "containers": [container] } });
    let watch = format!("exec {CURL} '{PODS}?watch=true&fieldSelector=metadata.name={name}'");
    let mut watch = spawn(shell(&watch).stdout(Stdio::piped()));
    let mut changes = BufReader::new(watch.stdout.take().ok_or("curl has no stdout")?).lines();
    let mut await_change = |text: &str| changes.any(|line| line.is_ok_and(|line| line.contains(text))).then_some(());
    let start = Instant::now();
    sh(&format!("{CURL} -H Content-Type:application/json --data '{pod}' {PODS}")).ok();
    await_change(r#""phase":"Running""#).ok_or("the pod never ran")?;
    let cost = start.elapsed();
    sh(&format!("{CURL} -X DELETE {PODS}/{name}")).ok();
    await_change(r#""type":"DELETED""#).ok_or("the pod never went")?;
    Ok(cost)
}

/// As kubelet counts it: what the pod's cgroup is charged, less the files that it has not used of late.
fn print_memory() -> Result<()> {
    let path = sh("cut -d: -f3 /proc/$(pgrep --oldest -f '^/usr/bin/isons node serve')/cgroup").ok();
    let pod = format!("/sys/fs/cgroup{path}/..");
    let stat = fs::read_to_string(format!("{pod}/memory.stat"))?;
    let megabytes = |text: &str| text.trim().parse::<f64>().map(|bytes| bytes / 1e6);
    let part = |key: &str| megabytes(stat.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default());
    let working_set = megabytes(&fs::read_to_string(format!("{pod}/memory.current"))?)? - part("inactive_file ")?;
    println!(
        "The chart's idle pod has a working set of {working_set:.1} MB: {:.1} the kernel's, {:.1} anonymous and {:.1} of files.",
        part("kernel ")?,
        part("anon ")?,
        part("active_file ")?
    );
    Ok(())
}
