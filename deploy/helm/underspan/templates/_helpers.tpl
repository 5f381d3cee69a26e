{{- define "underspan.name" -}}
{{- ternary .Release.Name (printf "%s-underspan" .Release.Name) (contains "underspan" .Release.Name) | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/* Objects outside a namespace have its name in theirs, so that two releases of one name do not collide. */}}
{{- define "underspan.clusterName" -}}
{{ include "underspan.name" . }}{{ if ne .Release.Namespace "underspan" }}.{{ .Release.Namespace }}{{ end }}
{{- end }}

{{- define "underspan.account" -}}
{{- if .Values.serviceAccount.create -}}
{{ .Values.serviceAccount.name | default (include "underspan.name" .) }}
{{- else -}}
{{ required "serviceAccount.name must be set if serviceAccount.create is false" .Values.serviceAccount.name }}
{{- end -}}
{{- end }}

{{- define "underspan.labels" -}}
app.kubernetes.io/name: underspan
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "underspan.metadata" -}}
name: {{ include "underspan.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "underspan.labels" . | nindent 2 }}
{{- end }}

{{/* The agent applies the live keys by itself. A change to another changes this, and so restarts the pods. */}}
{{- define "underspan.restartChecksum" -}}
{{- $keys := dict }}
{{- range $key, $value := .Values.config }}{{ $_ := set $keys (replace "-" "_" $key) $value }}{{ end }}
{{- omit $keys "pid" "port" "exe" "all" "tracing" "injection" "guess_parents" "message_headers" "read_bodies" "trusted_networks" "log_level" "sampling" "spans" "kubernetes" | toJson | sha256sum | trunc 16 }}
{{- end }}

{{/* This is "false" if the file turns attaching off, in any of its spellings. */}}
{{- define "underspan.attaches" -}}
{{- $value := concat (pluck "attach_helpers" .Values.config) (pluck "attach-helpers" .Values.config) | first | toString | lower }}
{{- not (has $value (list "false" "off" "no" "0")) }}
{{- end }}

{{/* A pod's own host name is the pod's, so the node's is given. */}}
{{- define "underspan.resourceAttributes" -}}
{{- $pairs := ternary (list) (list "host.name=$(UNDERSPAN_KUBE_NODE)") (hasKey .Values.resourceAttributes "host.name") }}
{{- range $key, $value := .Values.resourceAttributes }}
{{- $pairs = append $pairs (printf "%s=%s" $key (urlquery $value | replace "+" "%20")) }}
{{- end }}
{{- join "," $pairs }}
{{- end }}

{{- define "underspan.fromSecret" -}}
valueFrom:
  secretKeyRef:
    name: {{ .name | quote }}
    key: {{ .key | quote }}
{{- end }}
