# For `promtool test rules`. In each case the node "well" must raise no alert.
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a node that stands still or falls silent
    interval: 1m
    input_series:
      - { series: 'memiavl_version{instance="well"}', values: 100+10x60 }
      - { series: 'memiavl_version{instance="stuck"}', values: 100+10x10 200x50 }
      - { series: 'memiavl_version{instance="silent"}', values: 100+10x10 stale }
      - { series: 'memiavl_version{instance="restarted"}', values: 100+10x10 stale _ 210+10x47 }
    alert_rule_test:
      - { alertname: MemiavlNoCommits, eval_time: 14m }
      - alertname: MemiavlNoCommits
        eval_time: 17m
        exp_alerts: &no_commits
          - exp_labels: { severity: critical, instance: stuck }
            exp_annotations: { summary: stuck has committed no block for 5 minutes. }
          - exp_labels: { severity: critical, instance: silent }
            exp_annotations: { summary: silent has committed no block for 5 minutes. }
      - { alertname: MemiavlNoCommits, eval_time: 60m, exp_alerts: *no_commits }

  - name: one new error
    interval: 1m
    input_series:
      - { series: 'memiavl_errors_total{instance="well", operation="log"}', values: 0x60 }
      - { series: 'memiavl_errors_total{instance="well", operation="prune"}', values: 3x60 }
      - { series: 'memiavl_errors_total{instance="b", operation="snapshot"}', values: 0x4 1x55 }
    alert_rule_test:
      - alertname: MemiavlBackgroundWorkFails
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, operation: snapshot }
            exp_annotations: { summary: The snapshot work of b has failed. }
      - { alertname: MemiavlBackgroundWorkFails, eval_time: 40m }

  - name: a problem that lasts
    interval: 1m
    input_series:
      - { series: 'memiavl_problems{instance="well"}', values: 1x8 0x2 1x8 }
      - { series: 'memiavl_problems{instance="a"}', values: 1x20 }
    alert_rule_test:
      - alertname: MemiavlNeedsAttention
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The database of a has a problem, which its log names." }

  - name: no new snapshot
    interval: 1m
    input_series:
      - { series: 'memiavl_snapshot_age_blocks{instance="well"}', values: 5000x20 }
      - { series: 'memiavl_snapshot_age_blocks{instance="a"}', values: 5001+10x20 }
    alert_rule_test:
      - { alertname: MemiavlSnapshotIsOld, eval_time: 14m }
      - alertname: MemiavlSnapshotIsOld
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: The newest snapshot of a is 5151 blocks old. }

  - name: little disk space
    interval: 1m
    input_series:
      - { series: 'memiavl_disk_free_bytes{instance="well"}', values: 10737418240x10 }
      - { series: 'memiavl_disk_free_bytes{instance="a"}', values: 9663676416x10 }
    alert_rule_test:
      - alertname: MemiavlDiskIsAlmostFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: The disk of a has only 9GiB left. }

  - name: a disk that fills up, and one that lends 100 GB to a snapshot for an hour
    interval: 5m
    input_series:
      - { series: 'memiavl_disk_free_bytes{instance="well"}', values: 300e9x144 300e9-8e9x12 300e9x100 }
      - { series: 'memiavl_disk_free_bytes{instance="a"}', values: 300e9-5e8x256 }
    alert_rule_test:
      - alertname: MemiavlDiskFillsUp
        eval_time: 13h
        exp_alerts: &fills_up
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: At this rate the disk of a is full within three days. }
      - { alertname: MemiavlDiskFillsUp, eval_time: 16h, exp_alerts: *fills_up }

  - name: slow commits
    interval: 1m
    input_series:
      - { series: 'memiavl_commit_count{instance="well"}', values: 0+10x30 }
      - { series: 'memiavl_commit_sum{instance="well"}', values: 0+4900x30 }
      - { series: 'memiavl_commit_count{instance="a"}', values: 0+10x30 }
      - { series: 'memiavl_commit_sum{instance="a"}', values: 0+6000x30 }
    alert_rule_test:
      - alertname: MemiavlCommitsAreSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: A commit of a takes 600 ms on average. }

  - name: costly old queries
    interval: 1m
    input_series:
      - { series: 'memiavl_old_query_microseconds_total{instance="well", answer="replay"}', values: 0+54e6x30 }
      - { series: 'memiavl_old_query_microseconds_total{instance="a", answer="replay"}', values: 0+54e6x30 }
      - { series: 'memiavl_old_query_microseconds_total{instance="a", answer="store_replay"}', values: 0+36e6x30 }
    alert_rule_test:
      - alertname: MemiavlOldQueriesAreCostly
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: Old queries take 1.5 seconds of each second on a. }
