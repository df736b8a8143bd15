//! Taking a TCP packet apart into fields and the rest, and putting it together byte for byte.

use bytes::BufMut;

use crate::packet::build::{self, IpFields};
use crate::packet::{FlowKey, Packet, Protocol, checksum};
use crate::wire::Form;
use crate::wire::tcp::Fields;

const HEADER: usize = 20;
const CHECKSUM_AT: usize = 16;
/// Two paddings, and the kind and length of the timestamp option, as RFC 7323 suggests.
const STAMPS_START: [u8; 4] = [1, 1, 8, 10];
const STAMPS: usize = 12;

/// What follows the IP header of a TCP packet.
#[derive(Clone, Copy)]
pub struct TcpSegment<'a> {
    pub fields: Fields,
    /// Empty if it is correct.
    pub checksum: &'a [u8],
    /// The options after any timestamp, and the payload.
    pub rest: &'a [u8],
}

impl<'a> TcpSegment<'a> {
    /// It fails for what [`TcpSegment::rebuild`] could not restore.
    pub fn parse(packet: &Packet<'a>, is_checksum_correct: bool) -> Option<Self> {
        let id = if packet.is_ipv6() {
            0
        } else {
            u16::from_be_bytes([packet.bytes[4], packet.bytes[5]])
        };
        let (header, after) = packet.transport().split_first_chunk::<HEADER>()?;
        let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let long =
            |from: &[u8], at: usize| u32::from_be_bytes(std::array::from_fn(|i| from[at + i]));
        let (control, urgent) = (word(12), word(18));
        let (options, payload) = after.split_at_checked(options_len(control)?)?;
        if urgent != 0 || control & Fields::STAMPED != 0 {
            return None;
        }
        let stamps = options.get(..STAMPS).filter(|it| it.starts_with(&STAMPS_START));
        let fields = Fields {
            id,
            sequence: long(header, 4),
            ack: long(header, 8),
            stamps: stamps.map_or([0; 2], |it| [long(it, 4), long(it, 8)]),
            window: word(14),
            control: control | stamps.map_or(0, |_| Fields::STAMPED),
            payload_len: payload.len() as u32,
        };
        let checksum = if is_checksum_correct { &[] } else { &header[CHECKSUM_AT..][..2] };
        Some(Self { fields, checksum, rest: &after[stamps.map_or(0, <[u8]>::len)..] })
    }

    /// The form of the packet's flow, if it is a TCP packet whose header can be compressed.
    pub fn form_of(packet: &Packet) -> Option<Form> {
        let is_tcp = packet.flow.protocol() == Protocol::TCP && packet.fragment.is_none();
        let stated = is_tcp.then(|| TcpSegment::parse(packet, false))??.checksum;
        let is_correct = *stated == checksum::tcp(&packet.flow, packet.transport());
        Some(if is_correct { Form::GoodChecksum } else { Form::BadChecksum })
    }

    /// Completes the `fields` of a record, unless its options do not fit the `rest`.
    pub fn of_record(fields: Fields, checksum: &'a [u8], rest: &'a [u8]) -> Option<Self> {
        let stamps = if fields.control & Fields::STAMPED != 0 { STAMPS } else { 0 };
        let other_options = options_len(fields.control)?.checked_sub(stamps)?;
        let payload_len = rest.len().checked_sub(other_options)? as u32;
        Some(Self { fields: Fields { payload_len, ..fields }, checksum, rest })
    }

    /// Replaces `out` with the whole packet.
    pub fn rebuild(&self, out: &mut Vec<u8>, flow: &FlowKey, ip: IpFields) -> Option<()> {
        let Fields { id, sequence, ack, stamps, window, control, .. } = self.fields;
        let is_stamped = control & Fields::STAMPED != 0;
        let len = HEADER + usize::from(is_stamped) * STAMPS + self.rest.len();
        build::ip_header(out, flow, IpFields { id, ..ip }, len).ok()?;
        let start = out.len();
        [flow.src().port(), flow.dst().port()].into_iter().for_each(|port| out.put_u16(port));
        [sequence, ack].into_iter().for_each(|number| out.put_u32(number));
        [control & !Fields::STAMPED, window, 0, 0].into_iter().for_each(|word| out.put_u16(word));
        if is_stamped {
            out.put_slice(&STAMPS_START);
            stamps.into_iter().for_each(|stamp| out.put_u32(stamp));
        }
        out.put_slice(self.rest);
        let sum = self.checksum.try_into().unwrap_or_else(|_| checksum::tcp(flow, &out[start..]));
        out[start + CHECKSUM_AT..][..2].copy_from_slice(&sum);
        Some(())
    }
}

fn options_len(control: u16) -> Option<usize> {
    (usize::from(control >> 12) * 4).checked_sub(HEADER)
}
