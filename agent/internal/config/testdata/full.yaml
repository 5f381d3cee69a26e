# A file that sets each key. Users have files like it, so add to it and never change or remove a line.
cgroup: shop.slice
pid: [4242]
port: [8080, 8443]
exe: [nginx, "*-worker"]
all: true
tracing: off
injection: off
listen: 127.0.0.1:9999
propagation: header
propagators: [tracecontext, b3]
trusted_networks: [loopback, 10.0.0.0/8]
attach_helpers: true
hooks: tracepoints
btf: vmlinux.btf
ring_size: 16MiB
max_connections: 8192
log_level: warn

sampling:
  sampler: parentbased_traceidratio
  ratio: 0.25
  target_rate: 20
  rate_limit: 1500
  jaeger_remote:
    endpoint: http://localhost:5778/sampling
    polling_interval: 30s
    initial_ratio: 0.01
  services:
    - service: café-*
      sampler: adaptive
      target_rate: 2.5
      rate_limit: 50
    - service: search
      ratio: 0.5
    - service: legacy
      sampler: parentbased_jaeger_remote
  rules:
    - service: shop
      method: GET
      route: /healthz
      ratio: 0
    - header: x-force-trace
      header_value: please*
      rate_limit: 2
      override_caller: true

spans:
  routes:
    templates: ["/users/{id}", "/files/{path...}"]
    client_templates: ["/v1/charges/{id}"]
    services:
      - service: shop
        templates: ["/cart/{id}"]
        client_templates: ["/stock/{sku}"]
    no_guessing: true
    max_per_service: 100
    max_total: 1000
  headers:
    request: [x-request-id]
    response: [etag]
  known_methods: [GET, POST, PURGE]
  keep:
    errors: true
    slower_than: 2s
    slow_factor: 3
    max_per_second: 5
    max_memory: 4MiB
  sdk:
    trace_anyway: [gateway]
    assume: [billing-*]
    wait: 3s

metrics:
  max_series: 5000
  idle_timeout: 10m
  service_graph:
    disabled: true
    wait: 2s
    max_pending: 4096
    peers:
      db.internal:5432: orders-db

export:
  destinations:
    - type: otlp
      name: central
      endpoint: https://localhost:4318
      traces_endpoint: https://localhost:4318/spans
      metrics_endpoint: https://localhost:4318/points
      signals: [traces, metrics]
      protocol: http/json
      headers:
        x-scope: shop
      compression: gzip
      timeout: 5s
      certificate: ca.pem
      client_certificate: client.pem
      client_key: client.key
    - type: otlp
      endpoint: localhost:4317
      protocol: grpc
      insecure: true
    - type: zipkin
      endpoint: http://localhost:9411/api/v2/spans
    - type: file
      path: spans.jsonl
      max_size: 10MiB
      max_files: 3
    - type: console
  batch:
    max_queue_size: 8192
    max_size: 1024
    delay: 500ms
    timeout: 20s
  disk_queue:
    directory: queue
    max_size: 64MiB
  limits:
    attribute_count: 64
    attribute_value_length: 256
    link_count: 16
  metrics:
    interval: 15s
    timeout: 10s
    temporality: delta
