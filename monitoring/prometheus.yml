# An example for Prometheus. docs/operate/monitoring.md has the node's settings.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: memiavl
    scrape_interval: 15s
    params:
      format: [prometheus]
    static_configs:
      # The API address of each node.
      - targets: ["localhost:1317"]
    metric_relabel_configs:
      # The SDK may put the service's name and the host's before a metric's.
      - source_labels: [__name__]
        regex: ".+_(memiavl_.+)"
        target_label: __name__
