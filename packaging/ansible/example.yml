---
# ansible-playbook -i HOSTS example.yml -e isons_package=PATH/TO/isons.deb
- name: Keep user namespaces apart
  hosts: all
  become: true
  gather_facts: false
  roles:
    - role: isons
