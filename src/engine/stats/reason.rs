//! Why packets and frames go missing.

/// Defines an enum of reasons with the label and the explanation of each.
macro_rules! reasons {
    ($(#[$meta:meta])* $name:ident { $(#[doc = $doc:literal] $variant:ident = $label:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $(#[doc = $doc] $variant,)* }

        impl $name {
            pub const ALL: [Self; [$($label),*].len()] = [$(Self::$variant),*];

            /// The `reason` label.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }

            /// One sentence for an operator.
            pub fn explanation(self) -> &'static str {
                match self { $(Self::$variant => $doc.trim_ascii(),)* }
            }
        }
    };
}

reasons! {
    /// Why a packet was not delivered. The reasons are in the order of a packet's journey: up to
    /// `Shutdown` it never left, `Lost` and `Unconfirmed` are on the link, and the rest are
    /// counted by the node that received it.
    DropReason {
        /// A port's kernel buffer was full, or the kernel could not capture it.
        Kernel = "kernel",
        /// It was not a whole IP packet.
        Malformed = "malformed",
        /// It was larger than 65,507 bytes of payload, or than the port could read.
        TooLarge = "too_large",
        /// No peer has a route to its destination.
        NoRoute = "no_route",
        /// It was one of Sheaf's own frames, routed back into a port.
        Loop = "loop",
        /// Its class had `limits.flows` flows to the peer, all with packets waiting.
        FlowLimit = "flow_limit",
        /// The class's `buffer` was full, and it was the oldest.
        BufferFull = "buffer_full",
        /// It waited longer than the class's `max_age`.
        Expired = "expired",
        /// The class's `spool` was full, and it was the oldest.
        SpoolFull = "spool_full",
        /// Its record in the spool was damaged, or its file was gone.
        SpoolDamaged = "spool_damaged",
        /// A reload removed its peer.
        PeerRemoved = "peer_removed",
        /// It waited for one of two nodes that share a key, and the other took the link.
        DuplicateKey = "duplicate_key",
        /// The daemon stopped while the peer was unreachable.
        Shutdown = "shutdown",
        /// The peer reported that its frame never came.
        Lost = "lost",
        /// The peer restarted before reporting on it, so it may or may not have arrived.
        Unconfirmed = "unconfirmed",
        /// Its flow was not defined, or lay past `limits.flows`.
        UnknownFlow = "unknown_flow",
        /// Its record did not hold a packet.
        BadRecord = "bad_record",
        /// Its destination is not in the peer's `allow`.
        NotAllowed = "not_allowed",
        /// Its source is not in the peer's `routes`.
        BadSource = "bad_source",
        /// A socket cannot send anything but UDP, nor a packet hold both address families.
        Undeliverable = "undeliverable",
        /// It was an IP fragment whose datagram never became whole.
        Incomplete = "incomplete",
        /// The kernel refused to send it.
        SendFailed = "send_failed",
    }
}

reasons! {
    /// Why a message on the uplink was discarded.
    Rejection {
        /// The uplink's kernel buffer was full.
        Kernel = "kernel",
        /// It was not a Sheaf message of this version.
        Malformed = "malformed",
        /// It named no session of this node.
        UnknownSession = "unknown_session",
        /// It failed authentication.
        Forged = "forged",
        /// It had come before, or was too old to tell.
        Replayed = "replayed",
        /// It was a handshake from a key that is no peer's.
        UnknownPeer = "unknown_peer",
        /// It was a handshake from a second node with the key of a peer that is connected.
        DuplicateKey = "duplicate_key",
        /// It was a handshake past `limits.handshakes`.
        RateLimited = "rate_limited",
        /// It was authentic, but could not be decoded within the limits.
        Undecodable = "undecodable",
    }
}
