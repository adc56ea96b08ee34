---
apiVersion: v2
name: isons
description: Guards every node against overlapping id maps, and gives pods ids of their own
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.30.0-0"
