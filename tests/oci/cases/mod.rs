//! Cases that run under runc and then under the runtime, so that runc supplies the expected values.
//!
//! A script starts in an empty directory. `$E` is the engine, `$R` the runtime's name, `$RUN` the engine's `run` with
//! that runtime, and `$ONCE` the same with `--rm --network none`. The images are `box` and [`image::NAME`].
//! A `bare` case has no engine: `$OCI` is the runtime's program, and [`BUNDLE`] makes what that runs.

mod engines;
mod image;
mod manual;
mod table;

use isons_tests::{Finished, sh};

use crate::engine::Engine;

/// How the runtime's result is to compare with runc's.
#[derive(Clone, Copy)]
enum Outcome {
    Same,
    /// As under crun, for what an engine does not let runc do.
    SameAsCrun,
    /// The manual's table of differences has a row that starts with `row`. Only the runtime's output has `says`.
    Differs {
        row: &'static str,
        says: &'static str,
    },
}

/// `bundle SCRIPT` makes a bundle in the working directory. `$TOP`, `$ROOT`, `$PROCESS` and `$MOUNTS` go into the config,
/// and each ends in a comma. SCRIPT has no double quote.
const BUNDLE: &str = r#"bundle() {
    [ -d rootfs ] || cp -a ../tree rootfs
    caps='["CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER", "CAP_FSETID", "CAP_SETUID", "CAP_SETGID"]'
    cat > config.json <<END
{ $TOP "ociVersion": "1.0.2", "root": { $ROOT "path": "rootfs" },
  "process": { $PROCESS "args": ["sh", "-ec", "$1"], "env": ["PATH=/bin", "A=a"], "cwd": "/etc",
    "capabilities": { "bounding": $caps, "effective": $caps, "permitted": $caps } },
  "mounts": [{ "destination": "/dev", "type": "tmpfs", "source": "tmpfs" }, $MOUNTS
    { "destination": "/proc", "type": "proc", "source": "proc" }],
  "linux": { "cgroupsPath": "/case", "namespaces": [{ "type": "pid" }, { "type": "mount" }, { "type": "ipc" }] } }
END
}"#;

fn run(engine: Option<Engine>, runtime: &str, script: &str) -> Finished {
    let program = if runtime == "isons" { "isons-oci" } else { runtime };
    let start = format!("R={runtime}; OCI={program}; cd /srv/oci; rm -rf case; mkdir case; cd case");
    match engine {
        Some(engine) => engine.sh(&format!(
            "{start}; RUN=\"$E run --runtime $R\"; ONCE=\"timeout -k 5 300 $RUN --rm --network none\"\n{script}"
        )),
        None => sh(&format!("{start}; trap '$OCI delete --force case' EXIT; {BUNDLE}\n{script}")),
    }
}

fn compare(engine: Option<Engine>, script: &str, outcome: Outcome) {
    if let Some(engine) = engine.filter(|_| script.contains(image::NAME)) {
        image::import(engine);
    }
    let control = if matches!(outcome, Outcome::SameAsCrun) { "crun" } else { "runc" };
    let expected = run(engine, control, script);
    let controls_errors = expected.stderr.clone();
    let expected = expected.ok();
    assert!(!expected.is_empty(), "the case prints nothing under {control}");
    let found = run(engine, "isons", script);
    match outcome {
        Outcome::Same | Outcome::SameAsCrun => {
            assert_eq!((found.status, found.stdout.trim_end()), (0, expected.as_str()), "{}", found.stderr);
        }
        Outcome::Differs { row, says } => {
            assert!(!expected.contains(says) && !controls_errors.contains(says), "{row}: runc says so too: {expected}");
            assert!(found.stdout.contains(says) || found.stderr.contains(says), "{row}: {found:?}");
        }
    }
}

/// Each line is `NAME: ENGINE TIER, ... => OUTCOME, SCRIPT;`, and makes the test `NAME::ENGINE`. The default tests run
/// the tier `quick`, and `--full` adds `slow`.
macro_rules! cases {
    ($($name:ident: $($engine:ident $tier:ident),+ => $outcome:expr, $script:expr;)*) => {$(
        mod $name {
            use super::*;
            fn case(engine: Option<crate::engine::Engine>) {
                crate::cases::compare(engine, &$script, $outcome);
            }
            $(crate::cases::cases!(@test $engine $tier);)+
        }
    )*};
    (@test $engine:ident quick) => {
        #[test]
        fn $engine() {
            crate::cases::cases!(@run $engine);
        }
    };
    (@test $engine:ident slow) => {
        #[test]
        #[ignore = "slow: runs under two runtimes, and an engine takes seconds for each command"]
        fn $engine() {
            crate::cases::cases!(@run $engine);
        }
    };
    (@run bare) => { crate::host::cleanly(|| case(None)) };
    (@run docker) => { crate::engine::Engine::Docker.test(|engine| case(Some(engine))) };
    (@run podman) => { crate::engine::Engine::Podman.test(|engine| case(Some(engine))) };
}
use cases;
