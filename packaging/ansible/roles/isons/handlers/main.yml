---
- name: Restart the daemon if it runs
  ansible.builtin.command: systemctl try-restart isons-daemon.service
  changed_when: true
