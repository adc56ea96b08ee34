//! Naming the pods in an event from what kubelet leaves on the node, with no call to the API server.

use std::fs;
use std::os::unix::fs::MetadataExt;

use isons_guard::{Event, Party};
use isons_idmap::Printable;

/// kubelet has a directory `NAMESPACE_NAME_UID` here for each pod.
const LOGS: &str = "/var/log/pods";

/// The pod and Kubernetes namespace of each side, to follow the event in a log.
pub fn pods_of(event: &Event) -> String {
    let pods: Vec<_> = names_in(LOGS).collect();
    let describe = |(side, party): (&str, &Party)| {
        // An engine writes a pod's map from its own cgroup, so a process inside says more than the writer.
        let cgroups = [members_cgroup(party), party.cgroup.clone()];
        match cgroups.iter().flatten().find_map(|cgroup| pod_in(cgroup, &pods)) {
            Some(pod) => format!("; the {side} is in pod {}", Printable::new(&pod)),
            None => format!("; the {side} is in no pod"),
        }
    };
    let holder = event.holder.as_ref().map(|holder| ("holder", holder));
    [("new namespace", &event.wanted)].into_iter().chain(holder).map(describe).collect()
}

fn names_in(directory: &str) -> impl Iterator<Item = String> {
    fs::read_dir(directory).into_iter().flatten().flatten().filter_map(|entry| entry.file_name().into_string().ok())
}

fn members_cgroup(party: &Party) -> Option<String> {
    let is_member =
        |pid: &String| fs::metadata(format!("/proc/{pid}/ns/user")).is_ok_and(|it| it.ino() == u64::from(party.inode));
    let member = party.pid.iter().map(u32::to_string).chain(names_in("/proc")).find(is_member)?;
    Some(String::from_utf8_lossy(&fs::read(format!("/proc/{member}/cgroup")).ok()?).into_owned())
}

/// `NAMESPACE/NAME`, if `cgroup` lies in that of one of `pods`.
///
/// Only the outermost counts, since a pod can give the cgroups below its own any name.
fn pod_in(cgroup: &str, pods: &[String]) -> Option<String> {
    let mut below = cgroup.trim_end().split('/').skip_while(|part| !part.contains("kubepods"));
    // `kubepods-besteffort-podUID.slice` with systemd's driver, which writes each `-` as `_`, and else `podUID`.
    let uid = below.find_map(|part| part.strip_prefix("pod").or(part.rsplit_once("-pod").map(|(_, uid)| uid)))?;
    let uid = uid.trim_end_matches(".slice").replace('_', "-");
    let pod = pods.iter().find_map(|pod| pod.strip_suffix(&uid)?.strip_suffix('_'))?;
    Some(pod.replacen('_', "/", 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_is_found_under_both_cgroup_drivers_and_cannot_pose_as_another() {
        let pods = ["shop_web-0_1a-2b".to_owned(), "kube-system_dns_3c-4d".to_owned()];
        for (cgroup, pod) in [
            (
                "0::/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod1a_2b.slice/x.scope\n",
                Some("shop/web-0"),
            ),
            ("/kubepods.slice/kubepods-pod3c_4d.slice", Some("kube-system/dns")),
            ("/kubepods/besteffort/pod3c-4d/x/kubepods/pod1a-2b", Some("kube-system/dns")),
            ("/kubepods/pod2b", None),
            ("/system.slice/pod1a-2b", None),
        ] {
            assert_eq!(pod_in(cgroup, &pods).as_deref(), pod, "{cgroup}");
        }
    }
}
