//! The options of `update` as the JSON that it also takes. crun lacks some of them, and reads no units.

use anyhow::{Context, Result};
use isons_idmap::Printable;
use serde_json::{Value, json};

use crate::args::Options;

type Reader = fn(&str) -> Option<Value>;

/// Each option, its place among the resources, and how to read it.
const OPTIONS: [(&str, [&str; 2], Reader); 14] = [
    ("blkio-weight", ["blockIO", "weight"], number),
    ("cpu-period", ["cpu", "period"], number),
    ("cpu-quota", ["cpu", "quota"], number),
    ("cpu-burst", ["cpu", "burst"], number),
    ("cpu-share", ["cpu", "shares"], number),
    ("cpu-idle", ["cpu", "idle"], number),
    ("cpu-rt-period", ["cpu", "realtimePeriod"], number),
    ("cpu-rt-runtime", ["cpu", "realtimeRuntime"], number),
    ("cpuset-cpus", ["cpu", "cpus"], |text| Some(text.into())),
    ("cpuset-mems", ["cpu", "mems"], |text| Some(text.into())),
    ("memory", ["memory", "limit"], bytes),
    ("memory-reservation", ["memory", "reservation"], bytes),
    ("memory-swap", ["memory", "swap"], bytes),
    ("pids-limit", ["pids", "limit"], number),
];

/// runc takes 0 for these to mean that the limit stays.
const KEPT_BY_ZERO: [&str; 2] = ["blkio-weight", "pids-limit"];

/// Takes those options out of `options`. runc ignores the limits on the kernel's memory, and so do we.
pub(crate) fn take(options: &mut Options) -> Result<Value> {
    let mut resources = json!({});
    for (name, [group, key], read) in OPTIONS {
        if let Some(text) = options.text(name).map(|text| text.to_string_lossy()) {
            let value = read(&text).with_context(|| format!("--{name} cannot be `{}`", Printable::short(&*text)))?;
            if value != 0 || !KEPT_BY_ZERO.contains(&name) {
                resources[group][key] = value;
            }
        }
        options.remove(&[name]);
    }
    options.remove(&["kernel-memory", "kernel-memory-tcp"]);
    Ok(resources)
}

fn number(text: &str) -> Option<Value> {
    text.parse::<i64>().ok().map(Value::from)
}

/// `-1`, or a size such as `64m`, `1.5GiB` or `4096`. Every unit is a power of 1,024.
fn bytes(text: &str) -> Option<Value> {
    let text = text.to_ascii_lowercase();
    let digits = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit = &text[digits.len()..];
    let is_unit =
        |letter: &&str| [letter.to_string(), format!("{letter}b"), format!("{letter}ib")].contains(&unit.into());
    let power = ["", "k", "m", "g", "t", "p"].iter().position(is_unit)?;
    let size = digits.trim_end().parse::<f64>().ok().filter(|&size| size >= 0.0 || text == "-1")?;
    Some(((size * 1024_f64.powi(power as i32)) as i64).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::args::tests::line;

    #[test]
    fn sizes_are_read_as_runc_reads_them() {
        let read = ["4096", "64m", "1.5GiB", "2 kb", "-1", "-2", "5x", "m"].map(|text| bytes(text)?.as_i64());
        assert_eq!(read, [Some(4096), Some(64 << 20), Some(3 << 29), Some(2048), Some(-1), None, None, None]);
    }

    #[test]
    fn only_what_crun_takes_as_runc_does_stays_an_option() {
        let mut line = line("update --cpu-idle 1 --pids-limit 0 --memory 1k --kernel-memory 5 --mem-bw-schema s web");
        assert_eq!(take(&mut line.options).unwrap(), json!({ "cpu": { "idle": 1 }, "memory": { "limit": 1024 } }));
        assert_eq!(line.words(), ["update", "--mem-bw-schema=s", "web"]);
    }
}
