{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "isons.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (include "isons.labels" . | fromYaml) .Values.podMonitor.labels | toJson }}
spec:
  # The alert rules expect the job `isons`.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "isons.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: instance
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "isons.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (include "isons.labels" . | fromYaml) .Values.prometheusRule.labels | toJson }}
spec: {{- .Files.Get "isons.rules.yml" | fromYaml | toYaml | nindent 2 }}
{{- end }}
