# promtool test rules alerts.test.yml
#
# Each alert gets a case that must fire beside a near miss that must not.
rule_files:
  - alerts.yml

tests:
  - name: a node that stops answering
    interval: 1m
    input_series:
      - { series: 'up{job="sheaf", instance="a"}', values: "1 0x10" }
      - { series: 'up{job="other", instance="b"}', values: "0x11" }
    alert_rule_test:
      - { eval_time: 4m, alertname: SheafUnreachable }
      - eval_time: 7m
        alertname: SheafUnreachable
        exp_alerts:
          - exp_labels: { severity: critical, job: sheaf, instance: a }
            exp_annotations: { summary: a does not answer scrapes }

  - name: a peer that packets wait for, but not a brief outage
    interval: 1m
    input_series:
      - { series: 'sheaf_peer_stalled{peer="hub"}', values: "0 1x5" }
      - { series: 'sheaf_peer_stalled{peer="brief"}', values: "0 0 0 0 1 0" }
    alert_rule_test:
      - eval_time: 4m
        alertname: SheafPeerDown
        exp_alerts:
          - exp_labels: { severity: critical, peer: hub }
            exp_annotations: { summary: "Packets are waiting for hub, which does not answer" }

  - name: a peer that falls silent, but not one that was never installed
    interval: 1m
    input_series:
      - { series: 'sheaf_received_bytes_total{peer="dead"}', values: "0+100x10 1000x80" }
      - { series: 'sheaf_received_bytes_total{peer="alive"}', values: "0+100x90" }
      - { series: 'sheaf_received_bytes_total{peer="spare"}', values: "0x90" }
    alert_rule_test:
      - { eval_time: 60m, alertname: SheafPeerSilent }
      - eval_time: 80m
        alertname: SheafPeerSilent
        exp_alerts:
          - exp_labels: { severity: warning, peer: dead }
            exp_annotations: { summary: Nothing has come from dead for an hour }

  - name: drops over a hundredth, on a gateway and on a hub without ports
    interval: 1m
    input_series:
      - { series: 'sheaf_packets_in_total{instance="gw", port="p"}', values: "0+900x30" }
      - { series: 'sheaf_packets_received_total{instance="gw", peer="hub"}', values: "0+100x30" }
      - { series: 'sheaf_packets_dropped_total{instance="gw", reason="kernel"}', values: "0+50x30" }
      - { series: 'sheaf_packets_dropped_total{instance="gw", reason="lost"}', values: "0+5x30" }
      - { series: 'sheaf_packets_received_total{instance="hub", peer="gw"}', values: "0+100x30" }
      - { series: 'sheaf_packets_dropped_total{instance="hub", reason="not_allowed"}', values: "0+100x30" }
    alert_rule_test:
      - eval_time: 25m
        alertname: SheafDropping
        exp_alerts:
          - exp_labels: { severity: warning, instance: gw, reason: kernel }
            exp_annotations: { summary: 5% of packets are dropped as kernel }
          - exp_labels: { severity: warning, instance: hub, reason: not_allowed }
            exp_annotations: { summary: 100% of packets are dropped as not_allowed }

  - name: packets that leave after max_wait
    interval: 1m
    input_series:
      - { series: 'sheaf_lane_packets_total{peer="hub", class="bulk"}', values: "0+1000x30" }
      - { series: 'sheaf_lane_late_packets_total{peer="hub", class="bulk"}', values: "0+200x30" }
      - { series: 'sheaf_lane_packets_total{peer="hub", class="alarms"}', values: "0+1000x30" }
      - { series: 'sheaf_lane_late_packets_total{peer="hub", class="alarms"}', values: "0+1x30" }
    alert_rule_test:
      - eval_time: 25m
        alertname: SheafDelayOverMaxWait
        exp_alerts:
          - exp_labels: { severity: warning, peer: hub, class: bulk }
            exp_annotations: { summary: 20% of bulk packets to hub leave late }

  - name: a loss in the busier direction, but not in the replies
    interval: 1m
    input_series:
      - { series: 'sheaf_native_bytes_total{peer="sparse"}', values: "0+100x130" }
      - { series: 'sheaf_uplink_bytes_total{peer="sparse"}', values: "0+150x130" }
      - { series: 'sheaf_received_bytes_total{peer="sparse"}', values: "0+5x130" }
      - { series: 'sheaf_native_bytes_total{peer="replies"}', values: "0+100x130" }
      - { series: 'sheaf_uplink_bytes_total{peer="replies"}', values: "0+150x130" }
      - { series: 'sheaf_received_bytes_total{peer="replies"}', values: "0+9000x130" }
      - { series: 'sheaf_native_bytes_total{peer="dense"}', values: "0+100x130" }
      - { series: 'sheaf_uplink_bytes_total{peer="dense"}', values: "0+60x130" }
      - { series: 'sheaf_received_bytes_total{peer="dense"}', values: "0+5x130" }
    alert_rule_test:
      - eval_time: 125m
        alertname: SheafNegativeSaving
        exp_alerts:
          - exp_labels: { severity: warning, peer: sparse }
            exp_annotations: { summary: The uplink to sparse carries 150% of what plain IP would }

  - name: drift of every model, but not of one
    interval: 1m
    input_series:
      - { series: 'sheaf_model_error_ratio{peer="hub", class="a", model="renewal", quantity="wait_mean"}', values: "0.6x50" }
      - { series: 'sheaf_model_error_ratio{peer="hub", class="a", model="replay", quantity="wait_mean"}', values: "0.5x50" }
      - { series: 'sheaf_model_error_ratio{peer="hub", class="b", model="diffusion", quantity="wait_mean"}', values: "0.9x50" }
      - { series: 'sheaf_model_error_ratio{peer="hub", class="b", model="replay", quantity="wait_mean"}', values: "0.02x50" }
    alert_rule_test:
      - eval_time: 45m
        alertname: SheafModelDrift
        exp_alerts:
          - exp_labels: { severity: info, peer: hub, class: a }
            exp_annotations: { summary: No model is within 50% of a to hub }

  - name: a buffer under its advice
    interval: 1m
    input_series:
      - { series: 'sheaf_class_buffer_bytes{class="bulk"}', values: "262144x20" }
      - { series: 'sheaf_lane_advised_buffer_bytes{peer="a", class="bulk"}', values: "524288x20" }
      - { series: 'sheaf_lane_advised_buffer_bytes{peer="b", class="bulk"}', values: "4096x20" }
    alert_rule_test:
      - eval_time: 18m
        alertname: SheafBufferTooSmall
        exp_alerts:
          - exp_labels: { severity: info, peer: a, class: bulk }
            exp_annotations: { summary: bulk to a needs a buffer of 512kiB }

  - name: a failed reload, until one succeeds
    interval: 1m
    input_series:
      - { series: 'sheaf_reload_ok{instance="a"}', values: "1 0 0 1" }
    alert_rule_test:
      - eval_time: 2m
        alertname: SheafReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a refused its new configuration and runs the old one }
      - { eval_time: 3m, alertname: SheafReloadFailed }

  - name: a spool that is nearly full or will be within hours, but not one that drains
    interval: 1m
    input_series:
      - { series: 'sheaf_spool_bytes{peer="hub", class="full"}', values: "900x30" }
      - { series: 'sheaf_spool_bytes{peer="hub", class="growing"}', values: "0+10x30" }
      - { series: 'sheaf_spool_bytes{peer="hub", class="draining"}', values: "700-10x30" }
      - { series: 'sheaf_spool_limit_bytes{peer="hub", class="full"}', values: "1000x30" }
      - { series: 'sheaf_spool_limit_bytes{peer="hub", class="growing"}', values: "1000x30" }
      - { series: 'sheaf_spool_limit_bytes{peer="hub", class="draining"}', values: "1000x30" }
    alert_rule_test:
      - eval_time: 20m
        alertname: SheafSpoolFilling
        exp_alerts:
          - exp_labels: { severity: warning, peer: hub, class: full }
            exp_annotations: { summary: The spool of full to hub is 90% full }
          - exp_labels: { severity: warning, peer: hub, class: growing }
            exp_annotations: { summary: The spool of growing to hub is 20% full }

  - name: a disk that stays broken and packets that stay without a peer, but not briefly
    interval: 1m
    input_series:
      - { series: 'sheaf_state_dir_ok{instance="a"}', values: "0x20" }
      - { series: 'sheaf_state_dir_ok{instance="b"}', values: "1x19 0" }
      - { series: 'sheaf_spool_orphaned_packets{instance="a"}', values: "7x20" }
      - { series: 'sheaf_spool_orphaned_packets{instance="b"}', values: "0x15 7x4" }
    alert_rule_test:
      - eval_time: 20m
        alertname: SheafDiskFailed
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "a cannot write to its state_dir, so its spools use memory" }
      - eval_time: 20m
        alertname: SheafSpoolOrphaned
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a has 7 spooled packets for a peer that is gone }
