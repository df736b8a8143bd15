//! The two ways across the link.

use std::ops::{Index, IndexMut};

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// From the site. Such a packet enters at the gateway.
    ToHub,
    /// From the servers. Such a packet enters at the hub.
    ToSite,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::ToHub, Self::ToSite];

    #[must_use]
    pub fn reversed(self) -> Self {
        match self {
            Self::ToHub => Self::ToSite,
            Self::ToSite => Self::ToHub,
        }
    }
}

/// One value for each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct EachWay<T> {
    pub to_hub: T,
    pub to_site: T,
}

impl<T> EachWay<T> {
    pub fn from_fn(mut make: impl FnMut(Direction) -> T) -> Self {
        Self { to_hub: make(Direction::ToHub), to_site: make(Direction::ToSite) }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        [&self.to_hub, &self.to_site].into_iter()
    }
}

impl<T> Index<Direction> for EachWay<T> {
    type Output = T;

    fn index(&self, direction: Direction) -> &T {
        match direction {
            Direction::ToHub => &self.to_hub,
            Direction::ToSite => &self.to_site,
        }
    }
}

impl<T> IndexMut<Direction> for EachWay<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        match direction {
            Direction::ToHub => &mut self.to_hub,
            Direction::ToSite => &mut self.to_site,
        }
    }
}
