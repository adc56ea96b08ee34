---
extends: default
# `helm lint` reads these.
ignore: helm/isons/templates/
rules:
  line-length:
    max: 125
