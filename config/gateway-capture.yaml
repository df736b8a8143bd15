# A gateway that is the devices' router: neither they nor their servers are reconfigured.
# It needs CAP_NET_RAW and CAP_NET_ADMIN, and pairs with hub-transparent.yaml.

key_file: gateway.key

peers:
  - name: hub
    public_key: HUB_PUBLIC_KEY
    endpoint: hub.example.net:7420
    # The servers' networks. UDP bound for them is taken; all else is forwarded as before.
    routes: [10.0.3.0/24, "fd00:3::/64"]

ports:
  # `mode: mirror` would send copies and take nothing.
  - { type: capture, interface: lan0, mode: divert }
  # To carry ping and TCP as well, use this port instead:
  # - { type: tun, name: sheaf0 }

classes:
  - name: default
    policy: { type: mtms, max_wait: 200ms }
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
