//! Why a port cannot be opened, in an operator's words.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

/// Something that the kernel would not do.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Refusal {
    pub cause: String,
    pub remedy: String,
}

impl Refusal {
    /// The failure of an `action` that takes a capability, such as `CAP_NET_RAW`.
    pub fn needing(capability: &str, action: impl Display, error: &io::Error) -> Self {
        let remedy = match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => format!(
                "this needs {capability}: add it to the service's `AmbientCapabilities=` and \
                 `CapabilityBoundingSet=`, or run `setcap {}+ep` on the binary",
                capability.to_lowercase()
            ),
            Some(libc::EMFILE | libc::ENFILE) => "raise the limit on open files".to_owned(),
            _ => "check that the kernel supports it and that no sandbox forbids it".to_owned(),
        };
        Self { cause: format!("cannot {action}: {error}"), remedy }
    }

    pub fn to_listen(address: SocketAddr, error: &io::Error) -> Self {
        let refusal =
            Self::needing("CAP_NET_BIND_SERVICE", format_args!("listen on {address}"), error);
        match error.kind() {
            io::ErrorKind::AddrInUse => refusal.instead(format_args!(
                "choose another port, or stop what holds this one (`ss -lnptu sport = {}`)",
                address.port()
            )),
            _ if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENODEV)) => refusal
                .instead(
                    "a link-local address needs its interface's index after `%`; `[::]` is simpler",
                ),
            _ if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
                refusal.instead("turn IPv6 on, or write an IPv4 address")
            }
            _ => refusal,
        }
    }

    /// The same cause with a better remedy.
    pub fn instead(self, remedy: impl Display) -> Self {
        Self { remedy: remedy.to_string(), ..self }
    }
}
