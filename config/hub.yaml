# A hub that needs no privileges, serving two sites. It pairs with gateway.yaml.

# Relative to this file. Make it with: (umask 077; sheaf keygen > hub.key)
key_file: hub.key

# Frames arrive here: open this UDP port in the firewall.
listen: 0.0.0.0:7420

peers:
  - name: site-a
    public_key: SITE_A_PUBLIC_KEY # on the gateway: sheaf pubkey < gateway.key
    # The only destinations that the site may reach. Without this, it reaches none.
    allow: &servers ["10.0.3.2:5683", "10.0.4.0/24"]

  # Each flow leaves from a socket of its own, so sites may use the same device addresses.
  - name: site-b
    public_key: SITE_B_PUBLIC_KEY
    allow: *servers

classes:
  # Replies are aggregated too, by the hub's own classes.
  - name: default
    policy: { type: mtms, max_wait: 50ms }
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
