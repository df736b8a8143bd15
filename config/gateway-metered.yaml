# A gateway on a slow, lossy link that is paid by the byte: priorities, compression, repair, a
# spool and failover. It pairs with hub.yaml.

key_file: gateway.key
state_dir: /var/lib/sheaf/gateway # where the unit sheaf@gateway may write

peers:
  - name: hub
    public_key: HUB_PUBLIC_KEY
    # In order of preference. Both hubs hold the same key.
    endpoint: [hub1.example.net:7420, hub2.example.net:7420]
    # Sheaf finds the link's rate by itself. State it, a little low, only if the carrier drops
    # what exceeds the rate without queueing it.
    # rate: 240kbit
    # Saves 8 bytes a frame, if the hub sets it too. Read the threat model first.
    # short_tags: true

ports:
  - { type: udp, listen: "0.0.0.0:5683", to: "10.0.3.2:5683" }
  - { type: udp, listen: "0.0.0.0:514", to: "10.0.4.5:514" }

# The first match wins.
classes:
  - name: alarms
    match: { dscp: ef }
    policy: { type: bypass }
    priority: 1 # before every other class
    dscp: ef # marks the frames, for the carrier
    repair: { data: 1, parity: 1 } # each frame twice

  - name: logs
    match: { dst_port: 514 }
    policy: { type: mtms, max_wait: 30s }
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
    spool: 64MiB # sends lost lines again, and keeps them on disk through outages and restarts

  - name: default
    # Chooses its own wait, and does not hold a packet that no other is likely to join.
    policy: { type: adaptive, delay_budget: 1s }
    weight: 3 # three times the share of `logs` while the link is busy
    compress: best
    max_age: 1min # after an outage, older readings are not worth their bytes
