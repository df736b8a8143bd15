//! Which packets of a capture would cross the link, and which way.
//!
//! The *site* is the networks behind the gateway. A user names them, or a [`Survey`] of the capture
//! works them out. A [`Selection`] then classifies the packets.

mod networks;
mod service;
mod sides;
mod survey;
#[cfg(test)]
mod tests;

use std::str::FromStr;

use serde::Serialize;

pub use networks::Networks;
pub use service::{is_reply, is_surely_reply, service_name};
pub use survey::{Survey, survey};

use super::Direction;
use super::capture::{Captured, Skip};
use crate::packet::Packet;

/// What a user says of the site.
#[derive(Clone, Debug, PartialEq)]
pub enum SiteOption {
    Auto,
    /// Empty for `none`.
    Given(Networks),
}

impl FromStr for SiteOption {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().trim() {
            "auto" => Ok(Self::Auto),
            "none" => Ok(Self::Given(Networks::default())),
            networks => networks.parse().map(Self::Given),
        }
    }
}

/// The site's networks, and how they are known.
#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// Empty if all packets are taken as one direction.
    pub networks: Networks,
    pub basis: Basis,
    /// What a survey took as the other side.
    pub servers: Networks,
}

impl Site {
    /// With `broadcasts`, those who send them belong to the site too, unless they are servers.
    pub fn of(survey: &Survey, option: &SiteOption, broadcasts: bool) -> Self {
        if let SiteOption::Given(networks) = option {
            return Self {
                networks: networks.clone(),
                basis: Basis::Given,
                servers: Networks::default(),
            };
        }
        let Some(sides::Sides { mut site, servers, basis }) = sides::find(survey) else {
            return Self {
                networks: Networks::default(),
                basis: Basis::Unknown,
                servers: Networks::default(),
            };
        };
        if broadcasts {
            site.extend(survey.broadcasters.difference(&servers));
        }
        let networks = Networks::around(&site, &servers);
        let servers = Networks::around(&Vec::from_iter(servers), &site.into_iter().collect());
        Self { networks, basis, servers }
    }
}

/// What tells the site from the servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    /// The user said.
    Given,
    /// All the packets go one way, from the site.
    OneWay,
    /// The site has private addresses, and the servers public ones.
    PrivateAddresses,
    /// The site is nearer to the capture, by link addresses and hop counts.
    Distance,
    /// The capture marks the site's packets as sent by the host that made it.
    DirectionFlags,
    /// The site opens the conversations.
    SpeaksFirst,
    /// Nothing does.
    Unknown,
}

/// Which packets a run takes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// If it is empty, all packets enter at the gateway.
    pub site: Networks,
    /// Whether broadcast and multicast packets from the site are carried.
    pub broadcasts: bool,
}

impl Selection {
    /// The packet with its direction, if it would cross the link.
    pub fn classify<'a>(&self, captured: &Captured<'a>) -> Result<(Direction, Packet<'a>), Skip> {
        let packet = captured.packet?;
        let is_broadcast = captured.sighting.is_broadcast;
        if is_broadcast && !self.broadcasts {
            return Err(Skip::Broadcast);
        }
        if self.site.is_empty() {
            return Ok((Direction::ToHub, packet));
        }
        let [from, to] =
            [packet.flow.src(), packet.flow.dst()].map(|it| self.site.contains(it.ip()));
        match (from, to && !is_broadcast) {
            (true, false) => Ok((Direction::ToHub, packet)),
            (false, true) => Ok((Direction::ToSite, packet)),
            (true, true) => Err(Skip::WithinSite),
            (false, false) => Err(Skip::OutsideSite),
        }
    }
}
