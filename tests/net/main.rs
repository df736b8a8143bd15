//! Real daemons, sockets, namespaces and clients, through the public interface alone.
//!
//! A test runs on loopback if it can (`site::Local`), and otherwise in four namespaces of its own
//! (`site::Site`), which needs root. Tests wait for events rather than for time to pass, so a
//! loaded machine only makes them slower.

mod dns;
mod frames;
mod site;
mod stream;
mod traffic;

mod addresses;
mod capture;
mod clients;
mod datagrams;
mod delivery;
mod headers;
mod host_routes;
mod icmp;
mod kernel;
mod link;
mod mtu;
mod nat;
mod neighbours;
mod plan;
mod priority;
mod process;
mod recipes;
mod reload;
mod resolvers;
mod routes;
mod scale;
mod servers;
mod slow;
mod slow_link;
mod spool;
mod startup;
mod strangers;
mod systemd;
mod tcp_clients;
mod tun;
