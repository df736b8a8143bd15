# A hub that shows servers each device's own address and port.
# It needs CAP_NET_ADMIN and IP forwarding, and the servers must route the devices' networks to it.
# It pairs with gateway-capture.yaml.

key_file: hub.key
listen: 0.0.0.0:7420

peers:
  - name: site-a
    public_key: SITE_A_PUBLIC_KEY
    deliver: transparent
    # The devices' networks: the sources that the site may show, and where its replies go.
    routes: [10.0.1.0/24, "fd00:1::/64"]
    allow: [10.0.3.0/24, "fd00:3::/64"]

ports:
  # Restored packets leave through this device, and the peers' routes lead into it.
  - { type: tun, name: sheaf0 }

classes:
  - name: default
    policy: { type: mtms, max_wait: 50ms }
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
