---
# A value that is empty leaves the host's own as it is.
isons_mode: ""
isons_policy: ""
isons_policy_toml: ""
isons_metrics: ""
isons_subid_users: []
isons_ranges: []
