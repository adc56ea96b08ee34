---
- name: Copy the package
  ansible.builtin.copy:
    src: "{{ isons_package }}"
    dest: /var/cache/isons/
    mode: "0644"
    directory_mode: "0755"

# The apt module would need python3-apt on every host.
- name: Install the package  # noqa: command-instead-of-module
  ansible.builtin.command:
    argv:
      - apt-get
      - install
      - --yes
      - --option=DPkg::Lock::Timeout=300
      - --option=Dpkg::Options::=--force-confold
      - /var/cache/isons/{{ isons_package | basename }}
  environment:
    DEBIAN_FRONTEND: noninteractive
    LC_ALL: C
  register: isons_install
  changed_when: "'Setting up' in isons_install.stdout"

- name: Write the policy
  ansible.builtin.copy:
    content: "{{ isons_policy_toml }}"
    dest: /etc/isons/guard.toml
    mode: "0644"
    # A policy is tried before it is kept, or a bad one would leave the next boot with no guard.
    validate: /usr/bin/isons guard start --mode {{ isons_mode }} --policy %s
  when: isons_policy_toml | length > 0

# On every run, so that a guard which someone stopped or changed by hand is put back.
- name: Put the mode and the policy in force
  ansible.builtin.command:
    argv:
      - /usr/bin/isons
      - guard
      - start
      - --json
      - --mode={{ isons_mode }}
      - --policy={{ '/etc/isons/guard.toml' if isons_policy_toml else isons_policy }}
  register: isons_guard
  changed_when: isons_guard.rc == 0 and (isons_guard.stdout | from_json).changed

- name: Keep the settings for the next boot
  ansible.builtin.template:
    src: default.j2
    dest: /etc/default/isons
    mode: "0644"
  notify: Restart the daemon if it runs

- name: Run the daemon from boot, for its metrics
  ansible.builtin.systemd:
    name: isons-daemon.service
    enabled: true
    state: started
  when: isons_metrics | string | length > 0

- name: Give users subordinate ids
  ansible.builtin.command:
    argv: [/usr/bin/isons, subid, add, --json, "--", "{{ item }}"]
  loop: "{{ isons_subid_users }}"
  register: isons_subid
  changed_when: isons_subid.rc == 0 and (isons_subid.stdout | from_json).changed

- name: Allocate named ranges
  ansible.builtin.command:
    argv: >-
      {{ ['/usr/bin/isons', 'range', 'alloc', '--json']
         + (['--size=' ~ item.size] if 'size' in item else [])
         + (['--base=' ~ item.base] if 'base' in item else [])
         + ['--', item.name] }}
  loop: "{{ isons_ranges }}"
  register: isons_range
  changed_when: isons_range.rc == 0 and (isons_range.stdout | from_json).changed
