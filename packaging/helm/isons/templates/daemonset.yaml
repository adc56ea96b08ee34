apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "isons.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "isons.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "isons.selector" . | nindent 6 }}
  updateStrategy:
    rollingUpdate:
      maxUnavailable: {{ .Values.maxUnavailable }}
  template:
    metadata:
      labels: {{- include "isons.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "isons.name" . }}
      hostPID: true
      enableServiceLinks: false
      priorityClassName: {{ .Values.priorityClassName | quote }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      containers:
        - name: isons
          {{- include "isons.image" . | nindent 10 }}
          args:
            - node
            - serve
            - --name=$(NODE_NAME)
            {{- with .Values.guard.mode }}
            - --mode={{ . }}
            {{- end }}
            {{- with .Values.guard.capacity }}
            - --capacity={{ int . }}
            {{- end }}
            - --address=$(POD_IP)
            - --port={{ int .Values.metrics.port }}
            {{- if .Values.runtime.enabled }}
            - --runtime
            {{- with .Values.runtime.settings }}
            - {{ printf "--runtime-settings=%s" (toJson .) | toJson }}
            {{- end }}
            {{- range $key, $value := .Values.runtime.containerd }}
            - {{ printf "--containerd-%s=%s" $key $value | toJson }}
            {{- end }}
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            {{- with .Values.guard.policy }}
            - name: ISONS_POLICY
              {{- /* kubelet would expand $(NAME). */}}
              value: {{ . | replace "$" "$$" | toJson }}
            {{- end }}
          ports:
            - name: metrics
              containerPort: {{ int .Values.metrics.port }}
          readinessProbe:
            httpGet:
              path: /ready
              port: metrics
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 1
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            appArmorProfile:
              type: Unconfined
            seLinuxOptions:
              type: spc_t
            capabilities:
              drop: [ALL]
              add: [SYS_ADMIN, SYS_CHROOT, SYS_PTRACE, DAC_READ_SEARCH, SETGID]
