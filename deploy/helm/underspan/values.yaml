# docs/install.md has examples. values.schema.json refuses a key that is not here.

# No image is published. This is the one that `make image` builds: push it, and name it here.
image:
  repository: localhost/underspan
  tag: dev
  # If set, it is used in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

otlp:
  # Such as http://otel-balancer.underspan.svc:4318. $(NODE_IP) stands for the node's address.
  # With no endpoint here or in config.export, traces are printed to the pod's log.
  endpoint: ""
  # grpc, http/protobuf or http/json; "" leaves it to the agent.
  protocol: ""
  # Sends the request metrics there too. Turn metrics.annotations off then, or a backend may get them twice.
  metrics: false
  # A Secret whose key holds name=value,name=value.
  headersSecret:
    name: ""
    key: headers

# The agent's configuration file; see docs/configuration.md and docs/kubernetes.md. It goes into a ConfigMap,
# so keep credentials out of it. An upgrade that changes only live keys restarts no pod.
config:
  tracing: "on"
  injection: "on"

# More of each span's resource, such as k8s.cluster.name.
resourceAttributes: {}

# With false, the agent has only the capabilities below.
privileged: true
capabilities: [BPF, PERFMON, NET_ADMIN, SYS_PTRACE, DAC_READ_SEARCH]
# For attaching helpers to Node, the JVM and .NET. They are left out if config.attach_helpers is false.
helperCapabilities: [SYS_ADMIN, KILL, SETUID, SETGID, CHOWN, DAC_OVERRIDE]
# Before Linux 5.11 add SYS_RESOURCE. Before 6.10, Go's parents and TLS need SYS_ADMIN too.
extraCapabilities: []

admin:
  port: 9464
  # A Secret with the token that opens the status and the traces.
  tokenSecret:
    name: ""
    key: token

metrics:
  # The prometheus.io/ annotations on each pod.
  annotations: true
  # A PodMonitor, for the Prometheus Operator.
  podMonitor:
    enabled: false
    interval: 30s
    labels: {}

# There is no CPU limit, as a throttled agent falls behind and loses spans. The kernel's maps count as memory.
resources:
  requests:
    cpu: 100m
    memory: 128Mi
  limits:
    memory: 384Mi

# Every node, whatever its taints.
tolerations:
  - operator: Exists
nodeSelector:
  kubernetes.io/os: linux
affinity: {}
priorityClassName: ""
updateStrategy:
  type: RollingUpdate
  rollingUpdate:
    maxUnavailable: 10%

podLabels: {}
podAnnotations: {}
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

rbac:
  create: true
serviceAccount:
  create: true
  # The default is the DaemonSet's name.
  name: ""
  annotations: {}

# Renders the Namespace too, with the label that admits the pods. It is for `helm template`, as `helm install`
# needs the namespace first.
renderNamespace: false
