//! Four hosts in a row, each a network namespace.
//!
//! ```text
//!  device              gateway                hub               server
//!    eth0 ───────── lan0     wan0 ─────── wan0   lan0 ───────── eth0
//! 10.0.1.2    10.0.1.1   10.0.2.1     10.0.2.2   10.0.3.1   10.0.3.2
//! fd00:1::2  fd00:1::1  fd00:2::1    fd00:2::2  fd00:3::1  fd00:3::2
//! ```

use crate::{Host, Pair};

/// The gateway and the hub forward, so without Sheaf the device reaches the server directly.
pub struct Chain {
    pub device: Host,
    pub gateway: Host,
    pub hub: Host,
    pub server: Host,
}

impl Chain {
    /// Where the hub listens.
    pub const HUB: &str = "10.0.2.2:7420";

    pub fn build() -> Self {
        let [device, gateway, hub, server] = [(); 4].map(|()| Host::isolated());
        for host in [&device, &gateway, &hub, &server] {
            // A namespace inherits these from the machine.
            host.sysctl("ipv4/conf/all/rp_filter", "0");
            host.sysctl("ipv4/conf/default/rp_filter", "0");
        }
        for router in [&gateway, &hub] {
            router.sysctl("ipv4/ip_forward", "1");
            router.sysctl("ipv6/conf/all/forwarding", "1");
        }
        let end = |name, net, host| format!("{name} 10.0.{net}.{host}/24 fd00:{net}::{host}/64");
        device.connect(&end("eth0", 1, 2), &gateway, &end("lan0", 1, 1));
        gateway.connect(&end("wan0", 2, 1), &hub, &end("wan0", 2, 2));
        hub.connect(&end("lan0", 3, 1), &server, &end("eth0", 3, 2));
        for (host, net, via) in [(&device, 1, 1), (&gateway, 2, 2), (&hub, 2, 1), (&server, 3, 1)] {
            host.run(&format!(
                "ip route add default via 10.0.{net}.{via}
                 ip route add default via fd00:{net}::{via}"
            ));
        }
        // A veth would pass a GSO batch whole. The uplink is to count and drop as a wire does.
        for router in [&gateway, &hub] {
            router.run("ip link set wan0 gso_max_segs 1");
        }
        Self { device, gateway, hub, server }
    }

    /// Daemons for the gateway and the hub, not yet configured.
    pub fn pair(&self) -> Pair {
        Pair::new(&self.gateway, &self.hub, Self::HUB)
    }

    /// The IP bytes that the gateway has sent on the uplink, by the kernel's count.
    pub fn uplink_bytes(&self) -> u64 {
        const ETHERNET_HEADER: u64 = 14;
        let table = self.gateway.proc_net("dev");
        let row = table.lines().find_map(|row| row.trim().strip_prefix("wan0:")).expect("wan0");
        let mut sent = row.split_whitespace().skip(8).map(|n| n.parse::<u64>().expect("a count"));
        sent.next().expect("bytes") - ETHERNET_HEADER * sent.next().expect("packets")
    }
}
