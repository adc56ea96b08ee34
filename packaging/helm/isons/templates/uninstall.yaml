{{- /* These exist only while `helm uninstall` runs. */ -}}
{{- define "isons.hook" -}}
name: {{ include "isons.name" . }}-uninstall
labels: {{- include "isons.labels" . | nindent 2 }}
annotations:
  helm.sh/hook: pre-delete
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- $name := include "isons.name" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  namespace: {{ .Release.Namespace }}
  {{- include "isons.hook" . | nindent 2 }}
{{- range $kind := list "Role" "ClusterRole" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- if eq $kind "Role" }}
  namespace: {{ $.Release.Namespace }}
  {{- end }}
  {{- include "isons.hook" $ | nindent 2 }}
rules:
  {{- if eq $kind "Role" }}
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [{{ $name }}]
    verbs: [get, patch]
  {{- else }}
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- if eq $kind "Role" }}
  namespace: {{ $.Release.Namespace }}
  {{- end }}
  {{- include "isons.hook" $ | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}-uninstall
subjects:
  - kind: ServiceAccount
    name: {{ $name }}-uninstall
    namespace: {{ $.Release.Namespace }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  namespace: {{ .Release.Namespace }}
  {{- include "isons.hook" . | nindent 2 }}
    helm.sh/hook-weight: "1"
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
spec:
  backoffLimit: 0
  template:
    spec:
      serviceAccountName: {{ $name }}-uninstall
      restartPolicy: Never
      enableServiceLinks: false
      nodeSelector: {{ toJson .Values.nodeSelector }}
      # Tolerating every taint, it could be sent to a node that is down.
      tolerations:
        - key: node-role.kubernetes.io/control-plane
          operator: Exists
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      containers:
        - name: uninstall
          {{- include "isons.image" . | nindent 10 }}
          args: [node, uninstall, --namespace={{ .Release.Namespace }}, --daemon-set={{ $name }}]
          securityContext:
            runAsNonRoot: true
            runAsUser: 65534
            runAsGroup: 65534
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
