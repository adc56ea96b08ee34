---
groups:
  - name: isons
    rules:
      - alert: IsonsGuardNotAttached
        expr: isons_guard_attached == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Nothing checks id maps on {{ $labels.instance }}"
          description: "`isons doctor` says whether the guard can run, and `systemctl restart isons-guard` starts it."

      # The daemon reports on the guard, so its silence would hide the alert above.
      - alert: IsonsDaemonDown
        expr: up{job="isons"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The guard's state on {{ $labels.instance }} is unknown"
          description: "`systemctl status isons-daemon` says why no metrics come."

      - alert: IsonsRefusals
        expr: increase(isons_guard_writes_total{verdict="refused"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The guard refused an id map on {{ $labels.instance }}"
          description: "`isons events` names the writer and the holder."

      - alert: IsonsTableNearlyFull
        expr: isons_guard_table_entries / isons_guard_table_capacity > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.table }} table on {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: "A full table refuses new maps in enforce mode. Raise --capacity in /etc/default/isons."
