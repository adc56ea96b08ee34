---
# The systemd module would also start a daemon that is not running.
- name: Restart the daemon if it runs  # noqa: command-instead-of-module
  ansible.builtin.command: systemctl try-restart isons-daemon.service
  changed_when: true
