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
    backup: true
    validate: /usr/bin/isons guard check %s
  when: isons_policy_toml | length > 0

- name: Read the host's own settings
  ansible.builtin.slurp:
    src: /etc/default/isons
  register: isons_stored

# On every run, so that a guard which someone stopped or changed by hand is put back.
- name: Put the settings in force
  ansible.builtin.command:
    argv: >-
      {{ ['/usr/bin/isons', 'guard', 'start', '--json', '--remember', '--mode=' ~ (isons_guard_mode or 'keep')]
         + isons_guard_options.split() }}
  register: isons_guard
  changed_when: isons_guard.rc == 0 and (isons_guard.stdout | from_json).changed

- name: Keep those that were given for the next boot
  ansible.builtin.lineinfile:
    path: /etc/default/isons
    regexp: ^\s*{{ item.key }}\s*=
    line: "{{ item.key }}={{ item.value }}"
  loop:
    - {key: ISONS_GUARD_MODE, value: "{{ isons_mode }}", given: "{{ isons_mode }}"}
    - {key: ISONS_GUARD_OPTIONS, value: '"{{ isons_guard_options }}"', given: "{{ isons_policy_name }}"}
  when: item.given | length > 0

- name: Set the address of the metrics
  ansible.builtin.lineinfile:
    path: /etc/default/isons
    regexp: ^\s*ISONS_DAEMON_OPTIONS\s*=
    line: ISONS_DAEMON_OPTIONS="{{ isons_daemon_options }}"
  when: isons_metrics | string | length > 0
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
