---
# The values in the host's /etc/default/isons, and the same with this role's variables laid over them.
isons_own: >-
  {{ dict(isons_stored.content | b64decode | regex_findall(isons_assignment, multiline=true)) }}
isons_assignment: ^[ \t]*(\w+)[ \t]*=[ \t]*["']?(.*?)["']?[ \t\r]*$
isons_guard_mode: "{{ isons_mode or isons_own.ISONS_GUARD_MODE | default('') }}"
isons_policy_name: "{{ '/etc/isons/guard.toml' if isons_policy_toml else isons_policy }}"
isons_own_guard_options: "{{ isons_own.ISONS_GUARD_OPTIONS | default('') }}"
isons_guard_options: >-
  {{ (isons_own_guard_options | regex_replace(' *--policy[= ]+[^ ]+', '') ~ ' --policy ' ~ isons_policy_name) | trim
     if isons_policy_name else isons_own_guard_options }}
isons_daemon_options: >-
  {{ (isons_own.ISONS_DAEMON_OPTIONS | default('') | regex_replace(' *--metrics[= ]+[^ ]+', '')
      ~ ' --metrics ' ~ isons_metrics) | trim }}
