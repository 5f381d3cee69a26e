{{- $annotations := dict "checksum/config" (include "underspan.restartChecksum" .) }}
{{- if .Values.metrics.annotations }}
{{- $_ := merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString .Values.admin.port)) }}
{{- end }}
{{- $appArmorField := semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version }}
{{- if not (or .Values.privileged $appArmorField) }}
{{- $_ := set $annotations "container.apparmor.security.beta.kubernetes.io/agent" "unconfined" }}
{{- end -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "underspan.metadata" . | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "underspan.labels" . | nindent 6 }}
  updateStrategy:
    type: {{ .Values.updateStrategy.type }}
    {{- if eq .Values.updateStrategy.type "RollingUpdate" }}
    rollingUpdate:
      {{- toYaml .Values.updateStrategy.rollingUpdate | nindent 6 }}
    {{- end }}
  template:
    metadata:
      labels:
        {{- merge (include "underspan.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- mergeOverwrite $annotations .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ include "underspan.account" . }}
      hostPID: true
      # Their variables could be taken for settings.
      enableServiceLinks: false
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "affinity" "tolerations" }}
      {{- with get $.Values $key }}
      {{ $key }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: agent
          {{- with .Values.image }}
          image: {{ printf "%s%s" .repository (ternary (printf "@%s" .digest) (printf ":%s" .tag) (not (empty .digest))) | quote }}
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          args: [run]
          env:
            # This selects the node's pods.
            - name: UNDERSPAN_KUBE_NODE
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: NODE_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
            - name: UNDERSPAN_CONFIG
              value: /etc/underspan/underspan.yaml
            - name: UNDERSPAN_LISTEN
              value: ":{{ .Values.admin.port }}"
            # For `underspan status` and the like, under kubectl exec.
            - name: UNDERSPAN_ADDR
              value: "127.0.0.1:{{ .Values.admin.port }}"
            - name: OTEL_RESOURCE_ATTRIBUTES
              value: {{ include "underspan.resourceAttributes" . | quote }}
            {{- with .Values.otlp.endpoint }}
            - name: OTEL_EXPORTER_OTLP_ENDPOINT
              value: {{ . | quote }}
            {{- if not $.Values.otlp.metrics }}
            - name: OTEL_METRICS_EXPORTER
              value: none
            {{- end }}
            {{- end }}
            {{- with .Values.otlp.protocol }}
            - name: OTEL_EXPORTER_OTLP_PROTOCOL
              value: {{ . | quote }}
            {{- end }}
            {{- if .Values.otlp.headersSecret.name }}
            - name: OTEL_EXPORTER_OTLP_HEADERS
              {{- include "underspan.fromSecret" .Values.otlp.headersSecret | nindent 14 }}
            {{- end }}
            {{- if .Values.admin.tokenSecret.name }}
            - name: UNDERSPAN_TOKEN
              {{- include "underspan.fromSecret" .Values.admin.tokenSecret | nindent 14 }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: admin
              containerPort: {{ .Values.admin.port }}
          # The kernel takes a while to verify the programs on a busy node.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            # Container runtimes give no other user the capabilities that they were asked for.
            runAsUser: 0
            readOnlyRootFilesystem: true
            {{- if .Values.privileged }}
            privileged: true
            {{- else }}
            {{- $forHelpers := ternary (.Values.helperCapabilities | default list) (list) (eq (include "underspan.attaches" .) "true") }}
            {{- $capabilities := concat .Values.capabilities $forHelpers .Values.extraCapabilities | uniq }}
            {{- if not (has "SYS_ADMIN" $capabilities) }}{{/* The API server refuses the two together. */}}
            allowPrivilegeEscalation: false
            {{- end }}
            capabilities:
              drop: [ALL]
              add: [{{ join ", " $capabilities }}]
            # The runtimes' default profiles can forbid bpf, perf_event_open or reading other containers' processes.
            seccompProfile: {type: Unconfined}
            {{- if $appArmorField }}
            appArmorProfile: {type: Unconfined}
            {{- end }}
            seLinuxOptions: {type: spc_t}
            {{- end }}
          volumeMounts:
            - {name: config, mountPath: /etc/underspan, readOnly: true}
            # What attaches Node's helper joins the application's cgroups, to outlive this container.
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: {{ ne (include "underspan.attaches" .) "true" }}}
            - {name: pod-logs, mountPath: /var/log/pods, readOnly: true}
            - {name: run, mountPath: /run/underspan}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "underspan.name" . }}}
        - name: cgroups
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # Its names tell a pod's namespace while the API server is away.
        - name: pod-logs
          hostPath: {path: /var/log/pods, type: DirectoryOrCreate}
        # Prepared statements keep their text here across a restart or an upgrade.
        - name: run
          hostPath: {path: /run/underspan, type: DirectoryOrCreate}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
