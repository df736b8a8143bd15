//! The pair of files that `sheaf init` writes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Config, Endpoint};
use crate::link::PublicKey;

/// One `udp` port from a gateway to a server behind a hub.
pub struct Starter {
    endpoint: Endpoint,
    to: SocketAddr,
    /// Where devices send.
    pub listen: SocketAddr,
    hub_listen: SocketAddr,
    hub_admin: SocketAddr,
}

impl Starter {
    /// With the hub on loopback, both nodes and the server can share one machine.
    pub fn new(endpoint: Endpoint, to: SocketAddr, listen: Option<SocketAddr>) -> Self {
        let any = |port| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let hub_listen = match endpoint {
            Endpoint::Address(address) if address.ip().is_loopback() => address,
            Endpoint::Address(address) if address.is_ipv6() => {
                SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), address.port())
            }
            Endpoint::Address(address) => any(address.port()),
            Endpoint::Name { ref host, port } if host == "localhost" => loopback(port),
            Endpoint::Name { port, .. } => any(port),
        };
        let (usual, hub_admin) = match hub_listen.ip().is_loopback() {
            true => (loopback(15_683), loopback(Config::DEFAULT_ADMIN.port() + 1)),
            false => (any(to.port()), Config::DEFAULT_ADMIN),
        };
        Self { endpoint, to, listen: listen.unwrap_or(usual), hub_listen, hub_admin }
    }

    pub fn gateway(&self, hub: &PublicKey) -> String {
        let (Self { endpoint, to, listen, .. }, admin) = (self, Config::DEFAULT_ADMIN);
        format!(
            r#"# The gateway: runs beside the devices. After an edit: sheaf check --config gateway.yaml
key_file: gateway.key
# Metrics, health and the status page.
admin: "{admin}"

peers:
  - name: hub
    public_key: "{hub}"
    endpoint: "{endpoint}"

ports:
  # Devices send to `listen` in place of the server, and get its replies from there.
  - type: udp
    listen: "{listen}"
    to: "{to}"

classes:
  # A longer wait saves more. `sheaf plan` finds the best policy for a capture of your traffic.
  - name: default
    policy: {{ type: mtms, max_wait: 200ms }}
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
"#
        )
    }

    pub fn hub(&self, gateway: &PublicKey) -> String {
        let Self { to, hub_listen, hub_admin, .. } = self;
        format!(
            r#"# The hub: runs beside the servers. After an edit: sheaf check --config hub.yaml
key_file: hub.key
# Frames arrive here: open this UDP port in the firewall.
listen: "{hub_listen}"
# Metrics, health and the status page.
admin: "{hub_admin}"

peers:
  - name: gateway
    public_key: "{gateway}"
    # The only destinations that this gateway may reach.
    allow: ["{to}"]

classes:
  # How long replies may wait for each other.
  - name: default
    policy: {{ type: mtms, max_wait: 50ms }}
    # Turn it off for encrypted payloads, and for secrets beside data that others can choose.
    compress: best
"#
        )
    }
}
