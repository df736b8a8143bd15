//! Hearing that the host's network has changed.

use std::io::{self, Read};

use socket2::Socket;
use tokio::io::unix::AsyncFd;

use super::netlink::Netlink;
use crate::sys::socket;

/// Tells when interfaces, addresses, routes or rules change, though not how.
pub struct Changes(AsyncFd<Socket>);

impl Changes {
    pub fn watch() -> io::Result<Self> {
        let watcher = Socket::from(Netlink::open(libc::NETLINK_ROUTE)?);
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            // The routes that go with a next hop are not announced.
            libc::RTNLGRP_NEXTHOP,
        ];
        socket::bind_netlink(&watcher, groups.iter().map(|group| 1 << (group - 1)).sum())?;
        socket::for_tokio(watcher).map(Self)
    }

    pub async fn next(&self) {
        let Ok(mut ready) = self.0.readable().await else { return std::future::pending().await };
        // `ENOBUFS` says only that there were more changes than fitted.
        let mut watcher = self.0.get_ref();
        while !watcher.read(&mut [0]).is_err_and(|e| e.raw_os_error() != Some(libc::ENOBUFS)) {}
        ready.clear_ready();
    }
}
