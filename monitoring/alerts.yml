# Prometheus alert rules for nodes on memiavl. docs/operate/monitoring.md says what to do about each.
groups:
  - name: memiavl
    rules:
      # A node without commits soon reports nothing at all, so its last version counts too.
      - alert: MemiavlNoCommits
        expr: |
          changes(memiavl_version[5m]) == 0
            or (max_over_time(memiavl_version[1d]) unless max_over_time(memiavl_version[5m]))
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has committed no block for 5 minutes."

      - alert: MemiavlBackgroundWorkFails
        expr: increase(memiavl_errors_total[30m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.operation }} work of {{ $labels.instance }} has failed."

      - alert: MemiavlNeedsAttention
        expr: memiavl_problems > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The database of {{ $labels.instance }} has a problem, which its log names."

      # By default a snapshot is due every 1,000 blocks.
      - alert: MemiavlSnapshotIsOld
        expr: memiavl_snapshot_age_blocks > 5000
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The newest snapshot of {{ $labels.instance }} is {{ $value }} blocks old."

      - alert: MemiavlDiskIsAlmostFull
        expr: memiavl_disk_free_bytes < 10 * 2^30
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The disk of {{ $labels.instance }} has only {{ $value | humanize1024 }}B left."

      # The wait is long because a full snapshot takes much space, and gives it back.
      - alert: MemiavlDiskFillsUp
        expr: predict_linear(memiavl_disk_free_bytes[12h], 3 * 86400) < 0
        for: 3h
        labels:
          severity: warning
        annotations:
          summary: "At this rate the disk of {{ $labels.instance }} is full within three days."

      # The SDK gives durations in milliseconds.
      - alert: MemiavlCommitsAreSlow
        expr: rate(memiavl_commit_sum[5m]) / rate(memiavl_commit_count[5m]) > 500
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "A commit of {{ $labels.instance }} takes {{ $value | humanize }} ms on average."

      - alert: MemiavlOldQueriesAreCostly
        expr: sum without (answer) (rate(memiavl_old_query_microseconds_total[5m])) / 1e6 > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Old queries take {{ $value | humanize }} seconds of each second on {{ $labels.instance }}."
