---
rule_files:
  - isons.rules.yml

tests:
  - name: a guard that stays away alerts, and a short absence does not
    input_series:
      - series: isons_guard_attached{instance="gone"}
        values: 1 0x10
      - series: isons_guard_attached{instance="rebooted"}
        values: 1x4 0 0 1x4
    alert_rule_test:
      - alertname: IsonsGuardNotAttached
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: gone}
            exp_annotations:
              summary: Nothing checks id maps on gone
              description: "`isons doctor` says whether the guard can run, and `systemctl restart isons-guard` starts it."

  - name: only the silence of isons alerts
    input_series:
      - series: up{job="isons", instance="a"}
        values: 0x10
      - series: up{job="isons", instance="b"}
        values: 1x10
      - series: up{job="node", instance="c"}
        values: 0x10
    alert_rule_test:
      - alertname: IsonsDaemonDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: isons, instance: a}
            exp_annotations:
              summary: The guard's state on a is unknown
              description: "`systemctl status isons-daemon` says why no metrics come."

  - name: a new refusal alerts for a while, and old ones, resets and audits do not
    input_series:
      - series: isons_guard_writes_total{instance="new", verdict="refused"}
        values: 0 0 0 1x20
      - series: isons_guard_writes_total{instance="reset", verdict="refused"}
        values: 7 7 7 0x20
      - series: isons_guard_writes_total{instance="auditing", verdict="audited"}
        values: 0+5x23
    alert_rule_test:
      - alertname: IsonsRefusals
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: new, verdict: refused}
            exp_annotations:
              summary: The guard refused an id map on new
              description: "`isons events` names the writer and the holder."
      - alertname: IsonsRefusals
        eval_time: 20m
        exp_alerts: []

  - name: each table is judged by its own capacity
    input_series:
      - series: isons_guard_table_entries{instance="a", table="namespaces"}
        values: 90x10
      - series: isons_guard_table_capacity{instance="a", table="namespaces"}
        values: 100x10
      - series: isons_guard_table_entries{instance="a", table="index"}
        values: 640x10
      - series: isons_guard_table_capacity{instance="a", table="index"}
        values: 800x10
    alert_rule_test:
      - alertname: IsonsTableNearlyFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, table: namespaces}
            exp_annotations:
              summary: The namespaces table on a is 90% full
              description: A full table refuses new maps in enforce mode. Raise --capacity in /etc/default/isons.
