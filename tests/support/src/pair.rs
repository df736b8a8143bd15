//! A gateway and a hub that know each other.

use crate::{Host, LinkSettings, Node, SlowLink, local_address};

/// The gateway calls its peer `hub`, and the hub calls its peer `site`.
pub struct Pair {
    pub gateway: Node,
    pub hub: Node,
    /// The hub's `listen`.
    pub listen: String,
    /// The gateway's `endpoint`, as YAML.
    pub endpoint: String,
}

impl Pair {
    /// Both on loopback, which needs no root.
    pub fn local() -> Self {
        Self::new(&Host::local(), &Host::local(), &local_address().to_string())
    }

    /// The hub listens on `address`, and the gateway calls it there.
    pub fn new(gateway: &Host, hub: &Host, address: &str) -> Self {
        Self {
            gateway: Node::new(gateway),
            hub: Node::new(hub),
            listen: address.to_owned(),
            endpoint: format!("'{address}'"),
        }
    }

    /// Puts a [`SlowLink`] between a [`Pair::local`]. Call it before configuring the gateway.
    pub fn insert_link(&mut self, settings: LinkSettings) -> SlowLink {
        let link = SlowLink::start(self.listen.parse().expect("an address"), settings);
        self.endpoint = format!("'{}'", link.address());
        link
    }

    /// `peer` holds more keys for the hub's entry, as in `mtu: 1500, keepalive: 1s`, and `rest`
    /// more top-level YAML.
    pub fn configure_gateway(&self, peer: &str, rest: &str) {
        let (key, endpoint) = (&self.hub.keys.public, &self.endpoint);
        self.gateway.configure(&format!(
            "peers:\n  - {{ name: hub, public_key: '{key}', endpoint: {endpoint}, {peer} }}\n{rest}"
        ));
    }

    /// `peer` holds more keys for the gateway's entry, and `rest` more top-level YAML. That may
    /// begin with more peers, indented by two spaces.
    pub fn configure_hub(&self, peer: &str, rest: &str) {
        let (key, listen) = (&self.gateway.keys.public, &self.listen);
        self.hub.configure(&format!(
            "listen: '{listen}'\npeers:\n  - {{ name: site, public_key: '{key}', {peer} }}\n{rest}"
        ));
    }

    /// Starts the hub and then the gateway.
    #[track_caller]
    pub fn start(&mut self) {
        self.hub.start();
        self.gateway.start();
    }
}
