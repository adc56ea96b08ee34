{{- if .Values.runtime.enabled -}}
apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: isons
  labels: {{- include "isons.labels" . | nindent 4 }}
handler: isons
scheduling:
  nodeSelector:
    isons.runtime: ready
{{- end }}
