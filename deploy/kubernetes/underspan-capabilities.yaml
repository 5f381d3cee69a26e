# Underspan on every node, with the fewest capabilities. See docs/install.md.
# Generated from deploy/helm/underspan by `make manifests`.
---
apiVersion: v1
kind: Namespace
metadata:
  name: "underspan"
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: underspan
  namespace: "underspan"
  labels:
    app.kubernetes.io/name: underspan
    app.kubernetes.io/instance: "underspan"
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: underspan
  namespace: "underspan"
  labels:
    app.kubernetes.io/name: underspan
    app.kubernetes.io/instance: "underspan"
data:
  underspan.yaml: |
    injection: "on"
    tracing: "on"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: underspan
  labels:
    app.kubernetes.io/name: underspan
    app.kubernetes.io/instance: "underspan"
rules:
  - apiGroups: [""]
    resources: [pods, services]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: underspan
  labels:
    app.kubernetes.io/name: underspan
    app.kubernetes.io/instance: "underspan"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: underspan
subjects:
  - kind: ServiceAccount
    name: underspan
    namespace: "underspan"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: underspan
  namespace: "underspan"
  labels:
    app.kubernetes.io/name: underspan
    app.kubernetes.io/instance: "underspan"
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: underspan
      app.kubernetes.io/instance: "underspan"
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 10%
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: underspan
        app.kubernetes.io/name: underspan
      annotations:
        checksum/config: 44136fa355b3678a
        prometheus.io/port: "9464"
        prometheus.io/scrape: "true"
    spec:
      serviceAccountName: underspan
      hostPID: true
      # Their variables could be taken for settings.
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: "localhost/underspan:dev"
          imagePullPolicy: IfNotPresent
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
              value: ":9464"
            # For `underspan status` and the like, under kubectl exec.
            - name: UNDERSPAN_ADDR
              value: "127.0.0.1:9464"
            - name: OTEL_RESOURCE_ATTRIBUTES
              value: "host.name=$(UNDERSPAN_KUBE_NODE)"
          ports:
            - name: admin
              containerPort: 9464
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
          resources:
            limits:
              memory: 384Mi
            requests:
              cpu: 100m
              memory: 128Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            # Container runtimes give no other user the capabilities that they were asked for.
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN, SYS_PTRACE, DAC_READ_SEARCH, SYS_ADMIN, KILL, SETUID, SETGID, CHOWN, DAC_OVERRIDE]
            # The runtimes' default profiles can forbid bpf, perf_event_open or reading other containers' processes.
            seccompProfile: {type: Unconfined}
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: config, mountPath: /etc/underspan, readOnly: true}
            # What attaches Node's helper joins the application's cgroups, to outlive this container.
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: false}
            - {name: pod-logs, mountPath: /var/log/pods, readOnly: true}
            - {name: run, mountPath: /run/underspan}
      volumes:
        - name: config
          configMap: {name: underspan}
        - name: cgroups
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # Its names tell a pod's namespace while the API server is away.
        - name: pod-logs
          hostPath: {path: /var/log/pods, type: DirectoryOrCreate}
        # Prepared statements keep their text here across a restart or an upgrade.
        - name: run
          hostPath: {path: /run/underspan, type: DirectoryOrCreate}
