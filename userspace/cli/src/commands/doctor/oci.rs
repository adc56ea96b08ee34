//! The checks of the OCI runtime.

use std::path::Path;

use isons_doctor::{Check, Files, Outcome};
use isons_engines::{Engine, Registration, is_retired};
use isons_idmap::Printable;
use isons_oci::{check_settings, find_program};
use isons_ranges::Host;

/// The checks that the mode `oci` depends on.
pub(super) const NEEDS: &[&str] = &["user-namespaces", "idmapped-mounts", "oci-runtime", "oci-engines"];

const SETTINGS: &str = "etc/isons/oci.toml";

pub(super) fn checks(host: &Host) -> [Check; 2] {
    [Check { name: "oci-runtime", outcome: runtime(host) }, Check { name: "oci-engines", outcome: engines(host) }]
}

fn runtime(host: &Host) -> Outcome {
    if let Ok(Some(settings)) = host.read_file(SETTINGS)
        && let Err(error) = check_settings(&settings)
    {
        return Outcome::fault(error, "mend that file, or delete it for the defaults");
    }
    if !Files::is_live(host) {
        return Outcome::unknown("programs are looked for only on the running host");
    }
    match ["isons-oci", "crun"].map(find_program) {
        [Some(ours), _] if is_retired(host, &ours) => {
            Outcome::missing("isons-oci is retired, and gives no container a namespace", "install isons again")
        }
        [Some(ours), Some(crun)] => Outcome::ok(format!("{} with {}", Printable::path(&ours), Printable::path(&crun))),
        [None, _] => Outcome::missing("isons-oci is not installed", "put it beside isons, as the package does"),
        [_, None] => Outcome::missing("crun is not installed", "install the package `crun`"),
    }
}

fn engines(host: &Host) -> Outcome {
    let mut registered = Vec::new();
    let mut retired = Vec::new();
    for engine in Engine::ALL {
        let name = engine.name();
        match engine.registration(host) {
            Ok(None) => {}
            Ok(Some(Registration { program, .. })) if is_gone(host, &program) => {
                let detail = format!("{name} runs {}, which is not there", Printable::path(&program));
                return Outcome::fault(detail, format!("`isons oci install {name}`, or `isons oci uninstall {name}`"));
            }
            Ok(Some(Registration { is_retired: true, .. })) => retired.push(name),
            Ok(Some(found)) => {
                registered.push(format!("{name}{}", if found.is_default { " (its default)" } else { "" }))
            }
            // The file is the engine's, and may be closed to this user.
            Err(error) => return Outcome::unknown(format!("{error:#}").lines().next().unwrap_or_default()),
        }
    }
    let in_use = format!("registered with {}", registered.join(", "));
    let out_of_use = format!("retired in {}, whose containers start without a namespace", retired.join(", "));
    match (&registered[..], &retired[..]) {
        ([], []) => {
            Outcome::missing("no engine has the runtime", "`isons oci install docker`, `podman` or `containerd`")
        }
        ([], [name, ..]) => Outcome::missing(
            format!("the runtime is {out_of_use}"),
            format!("`isons oci install {name}`, or remove those containers and run `isons oci uninstall {name}`"),
        ),
        (_, []) => Outcome::ok(format!("the runtime is {in_use}")),
        _ => Outcome::ok(format!("the runtime is {in_use}, and {out_of_use}")),
    }
}

/// An engine looks up a bare name on a PATH of its own.
fn is_gone(host: &Host, program: &Path) -> bool {
    program.strip_prefix("/").is_ok_and(|path| !host.locate(path).is_some_and(|path| path.is_file()))
}
