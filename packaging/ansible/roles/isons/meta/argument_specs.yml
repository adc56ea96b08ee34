---
argument_specs:
  main:
    short_description: Install isons, and set the guard's mode and policy, subid entries and named ranges
    options:
      isons_package:
        description: The .deb file, on the controller.
        type: path
        required: true
      isons_mode:
        description: Whether the guard records overlaps or refuses them. If empty, the host keeps its mode.
        type: str
        choices: ["", audit, enforce]
      isons_policy:
        description: The built-in policy to use when isons_policy_toml is empty. If both are, the host keeps its own.
        type: str
        choices: ["", strict, compatible]
      isons_policy_toml:
        description: The text of a policy file.
        type: str
      isons_metrics:
        description: The port or address on which the daemon serves metrics. If empty, that stays as it is.
        type: str
      isons_subid_users:
        description: Users who get entries in /etc/subuid and /etc/subgid.
        type: list
        elements: str
      isons_ranges:
        description: Named ranges to allocate.
        type: list
        elements: dict
        options:
          name:
            type: str
            required: true
          size:
            type: int
          base:
            type: int
