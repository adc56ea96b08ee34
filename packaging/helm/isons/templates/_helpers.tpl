{{/* The name of the release's objects. It leaves room for a suffix. */}}
{{- define "isons.name" -}}
{{ ternary .Release.Name (printf "%s-isons" .Release.Name) (contains "isons" .Release.Name) | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "isons.selector" -}}
app.kubernetes.io/name: isons
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "isons.labels" -}}
{{ include "isons.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "isons.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}
