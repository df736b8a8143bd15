# docs/troubleshooting.md says what to do about each.
groups:
  - name: sheaf
    rules:
      - alert: SheafUnreachable
        expr: up{job=~"sheaf.*"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      # An idle link is not up either, so `sheaf_peer_up == 0` alone is no fault.
      - alert: SheafPeerDown
        expr: sheaf_peer_stalled == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Packets are waiting for {{ $labels.peer }}, which does not answer"

      # How a hub sees a dead gateway. Lengthen the hour for sites that report less often.
      - alert: SheafPeerSilent
        expr: increase(sheaf_received_bytes_total[1h]) == 0 and sheaf_received_bytes_total > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Nothing has come from {{ $labels.peer }} for an hour"

      - alert: SheafDropping
        expr: |
          rate(sheaf_packets_dropped_total[10m])
            / ignoring (reason) group_left
          sum without (port, peer) (
            rate(sheaf_packets_in_total[10m]) or rate(sheaf_packets_received_total[10m])
          ) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of packets are dropped as {{ $labels.reason }}"

      - alert: SheafDelayOverMaxWait
        expr: rate(sheaf_lane_late_packets_total[10m]) / rate(sheaf_lane_packets_total[10m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.class }} packets to {{ $labels.peer }} leave late"

      # Only the busier direction is judged: the other may be nothing but reports and replies.
      - alert: SheafNegativeSaving
        expr: |
          increase(sheaf_uplink_bytes_total[1h]) / (increase(sheaf_native_bytes_total[1h]) > 0) > 1
            and increase(sheaf_uplink_bytes_total[1h]) > increase(sheaf_received_bytes_total[1h])
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The uplink to {{ $labels.peer }} carries {{ $value | humanizePercentage }} of what plain IP would"

      # Each model has traffic that it cannot describe, so only the best one is judged.
      - alert: SheafModelDrift
        expr: |
          min without (model) (
            max without (quantity) (
              avg_over_time(sheaf_model_error_ratio{quantity=~"packets_per_frame|wait_mean"}[15m])
            )
          ) > 0.25
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "No model is within {{ $value | humanizePercentage }} of {{ $labels.class }} to {{ $labels.peer }}"

      - alert: SheafBufferTooSmall
        expr: sheaf_lane_advised_buffer_bytes > ignoring (peer) group_left sheaf_class_buffer_bytes
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.class }} to {{ $labels.peer }} needs a buffer of {{ $value | humanize1024 }}B"

      - alert: SheafSpoolFilling
        expr: |
          sheaf_spool_bytes / sheaf_spool_limit_bytes > 0.8
            or sheaf_spool_bytes / sheaf_spool_limit_bytes > 0.1
              and predict_linear(sheaf_spool_bytes[30m], 4 * 3600) > sheaf_spool_limit_bytes
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The spool of {{ $labels.class }} to {{ $labels.peer }} is {{ $value | humanizePercentage }} full"

      - alert: SheafDiskFailed
        expr: sheaf_state_dir_ok == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its state_dir, so its spools use memory"

      - alert: SheafSpoolOrphaned
        expr: sheaf_spool_orphaned_packets > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} spooled packets for a peer that is gone"

      - alert: SheafReloadFailed
        expr: sheaf_reload_ok == 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration and runs the old one"
