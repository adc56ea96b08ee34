---
# A value that is not set here stays as each node's guard has it. On a node without a guard, it is as shown.
guard: {}
#   # `audit` only records what `enforce` refuses.
#   mode: audit
#   # `compatible`, `strict`, or the text of a policy file, as from `--set-file guard.policy=guard.toml`.
#   policy: compatible
#   # How many user namespaces may hold ids at once on a node.
#   capacity: 125000

runtime:
  # Installs isons-oci on each node, and adds the RuntimeClass `isons`.
  enabled: true
  # Keys of /etc/isons/oci.toml on each node. A key that is not set here stays as the node has it.
  settings: {}
  #   size: 262144
  #   max_size: 16777216
  #   ids: ["1000000000:200000"]
  #   # `crun` runs a pod that needs the host, as with `hostPID`, without a user namespace.
  #   needs_host: refuse
  #   # kubelet's --root-dir.
  #   kubelet_dir: /var/lib/kubelet
  # Where the nodes have containerd.
  containerd: {}
  #   # The systemd unit that runs it, and that is restarted once.
  #   unit: containerd
  #   # Its main file. By default that is the one on its command line, or else as shown.
  #   config: /etc/containerd/config.toml

image:
  # The name that `cargo xtask image` gives it.
  repository: localhost/isons
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

metrics:
  port: 9477

# These two need the Prometheus operator. `labels` are those by which your Prometheus selects them.
podMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# Set no memory limit: the kernel charges the guard's tables to the pod that loaded them.
resources:
  requests:
    cpu: 10m
    memory: 20Mi

nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists
priorityClassName: system-node-critical
# How many nodes take new values at once.
maxUnavailable: 10%
