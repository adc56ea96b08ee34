//! Keeping a container's AppArmor label what the engine asked for.
//!
//! Debian and Ubuntu give crun a profile that confines nothing and is only a name. Under `no_new_privs`, crun stacks
//! the container's profile on any label but `unconfined`. The engines' profiles allow no signal to such a stack, so the
//! container's processes could not signal each other.

use std::fs;

/// How the kernel lists a profile that is only a name.
const MERE_NAME: &str = " (unconfined)";

/// Has the next program that we or a child run start with no label, unless a real profile confines us or crun.
pub(super) fn shed_mere_names() {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let ours = read("/proc/thread-self/attr/apparmor/current");
    let profiles = read("/sys/kernel/security/apparmor/profiles");
    if are_mere_names(ours.trim_end(), &profiles) {
        // After a failure the container's profile is enforced all the same.
        let _ = fs::write("/proc/thread-self/attr/apparmor/exec", "exec unconfined");
    }
}

fn are_mere_names(ours: &str, profiles: &str) -> bool {
    let cruns = profiles.lines().filter(|line| line.contains("crun"));
    let labels: Vec<_> = cruns.chain((ours != "unconfined").then_some(ours)).collect();
    !labels.is_empty() && !profiles.is_empty() && labels.iter().all(|label| label.ends_with(MERE_NAME))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_profile_that_confines_is_shed() {
        assert!(are_mere_names("unconfined", "docker-default (enforce)\ncrun (unconfined)\n"));
        assert!(are_mere_names("podman (unconfined)", "podman (unconfined)\n"));
        assert!(!are_mere_names("unconfined", "/usr/bin/crun (enforce)\ncrun (unconfined)\n"));
        assert!(!are_mere_names("snap.docker.dockerd (enforce)", "crun (unconfined)\n"));
        assert!(!are_mere_names("podman (unconfined)", ""), "the list could not be read");
    }
}
