# A gateway that needs no privileges. Devices send to it in place of their server.
# It pairs with hub.yaml, as site-a. `sheaf init DIR` writes such a pair with its keys filled in.

# Relative to this file. Make it with: (umask 077; sheaf keygen > gateway.key)
key_file: gateway.key

# Metrics, health and the status page. This is the default; `off` serves nothing.
admin: 127.0.0.1:9742

peers:
  - name: hub
    public_key: HUB_PUBLIC_KEY # on the hub: sheaf pubkey < hub.key
    endpoint: hub.example.net:7420
    # An idle link sends nothing. Behind NAT, this lets the server speak first.
    # keepalive: 25s

ports:
  # What arrives at `listen` goes to `to`, which the hub must allow. Replies come back the same way.
  - { type: udp, listen: "0.0.0.0:5683", to: "10.0.3.2:5683" }

classes:
  - name: default
    # A frame closes 200 ms after its first packet, or when it is full.
    policy: { type: mtms, max_wait: 200ms }
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
