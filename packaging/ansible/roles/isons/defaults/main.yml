---
isons_mode: audit
isons_policy: strict
isons_policy_toml: ""
isons_metrics: ""
isons_subid_users: []
isons_ranges: []
