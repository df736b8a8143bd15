//! Choosing the base for each TCP packet to the peer, and when to make a new checkpoint.

use std::collections::HashMap;

use bytes::BufMut;
use foldhash::fast::FixedState;

use super::TcpSegment;
use crate::codec::{FlowId, Reference};
use crate::link::{Fate, Item};
use crate::wire::tcp::{Base, CHECKPOINTS, Fields, Header, MAX_HEADER};
use crate::wire::{number, tag};

/// A checkpoint is renewed once headers have grown by this many bytes in all since it was new,
/// which is twice what another costs, and in any case after so many uses.
const MOST_GROWTH: u32 = 2 * MAX_HEADER as u32;
const MOST_USES: u32 = 512;
/// What a header against a checkpoint usually takes.
const USUAL_HEADER: usize = 7;

#[derive(Clone, Copy)]
struct Checkpoint {
    number: u8,
    frame: u64,
    fields: Fields,
}

/// How the headers against a checkpoint have grown.
#[derive(Clone, Copy, Default)]
struct Usage {
    uses: u32,
    shortest: u32,
    growth: u32,
}

impl Usage {
    fn after(self, len: u32) -> Self {
        let shortest = if self.uses == 0 { len } else { self.shortest.min(len) };
        Self {
            uses: self.uses.saturating_add(1),
            shortest,
            growth: self.growth.saturating_add(len - shortest),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Context {
    /// The frame that gave the flow its number. With a new number, the peer starts afresh.
    born: u64,
    confirmed: Option<Checkpoint>,
    /// One that awaits a report.
    sent: Option<Checkpoint>,
    usage: Usage,
}

impl Context {
    /// The base of the flow's first packet in a frame, and its fields.
    fn base(&self, oldest_repairable: u64) -> (Base, Fields) {
        // A new checkpoint replaces one that only frames before the confirmed one have used.
        let may_renew = self.confirmed.is_none_or(|it| it.frame <= oldest_repairable);
        let needs_renewal = self.usage.growth >= MOST_GROWTH || self.usage.uses >= MOST_USES;
        let becomes = match (self.confirmed, self.sent) {
            (Some(it), sent) if sent.is_some() || !needs_renewal || !may_renew => {
                return (Base::Checkpoint(it.number), it.fields);
            }
            (_, Some(_)) => None,
            (confirmed, None) => Some(confirmed.map_or(0, |it| it.number) % CHECKPOINTS + 1),
        };
        (Base::Nothing { becomes }, Fields::default())
    }
}

/// A flow as it will stand if the frame that is being packed is sent.
#[derive(Clone, Copy)]
struct Draft {
    context: Context,
    previous: Fields,
    wasted_bytes: usize,
}

/// The record of one packet.
pub struct TcpRecord<'a> {
    flow: FlowId,
    number: usize,
    header: [u8; MAX_HEADER],
    header_len: usize,
    segment: TcpSegment<'a>,
    draft: Draft,
}

impl TcpRecord<'_> {
    fn body_len(&self) -> usize {
        let TcpSegment { checksum, rest, .. } = self.segment;
        number::len(self.number) + self.header_len + checksum.len() + rest.len()
    }

    pub fn len(&self) -> usize {
        tag::len(tag::TCP, self.body_len()) + self.body_len()
    }
}

#[derive(Default)]
pub struct OutgoingTcp {
    contexts: HashMap<FlowId, Context, FixedState>,
    drafts: HashMap<FlowId, Draft, FixedState>,
    /// The bytes that a first checkpoint would have saved since the last report.
    wasted_bytes: usize,
}

impl OutgoingTcp {
    pub fn wasted_bytes(&self) -> usize {
        self.wasted_bytes
    }

    /// The record for a packet of `flow` in `frame`.
    pub fn record<'a>(
        &self,
        frame: u64,
        oldest_repairable: u64,
        flow: FlowId,
        Reference { tag, born, .. }: Reference,
        segment: TcpSegment<'a>,
    ) -> TcpRecord<'a> {
        let (number, fields) = (tag - tag::FIRST_FLOW, segment.fields);
        let (mut draft, (base, earlier)) = match self.drafts.get(&flow) {
            Some(&draft) => (draft, (Base::Previous, draft.previous)),
            None => {
                let known = self.contexts.get(&flow).filter(|context| context.born == born);
                let context = known.copied().unwrap_or(Context { born, ..Context::default() });
                (
                    Draft { context, previous: fields, wasted_bytes: 0 },
                    context.base(oldest_repairable),
                )
            }
        };
        let mut header = [0; MAX_HEADER];
        let mut unused = &mut header[..];
        Header::of(&fields, base, &earlier, !segment.rest.is_empty()).put(&mut unused);
        let header_len = MAX_HEADER - unused.len();

        draft.previous = fields;
        match base {
            Base::Previous => {}
            Base::Checkpoint(_) => {
                draft.context.usage = draft.context.usage.after(header_len as u32)
            }
            Base::Nothing { becomes: Some(number) } => {
                draft.context.sent = Some(Checkpoint { number, frame, fields });
            }
            Base::Nothing { becomes: None } => {
                draft.wasted_bytes = header_len.saturating_sub(USUAL_HEADER)
            }
        }
        TcpRecord { flow, number, header, header_len, segment, draft }
    }

    /// Writes a record into the frame that is being packed.
    pub fn put(&mut self, out: &mut &mut [u8], record: &TcpRecord) {
        tag::put(out, tag::TCP, record.body_len());
        number::put(out, record.number);
        out.put_slice(&record.header[..record.header_len]);
        out.put_slice(record.segment.checksum);
        out.put_slice(record.segment.rest);
        self.drafts.insert(record.flow, record.draft);
    }

    /// The frame is to be packed again.
    #[inline]
    pub fn undo(&mut self) {
        self.drafts.clear();
    }

    /// The records that were put will leave in `frame`. Each new checkpoint is given to `note`.
    #[inline]
    pub fn commit(&mut self, frame: u64, mut note: impl FnMut(Item)) {
        if self.drafts.is_empty() {
            return;
        }
        for (flow, Draft { context, wasted_bytes, .. }) in self.drafts.drain() {
            if context.sent.is_some_and(|checkpoint| checkpoint.frame == frame) {
                note(Item::Checkpoint { flow: flow.0 });
            }
            self.wasted_bytes += wasted_bytes;
            self.contexts.insert(flow, context);
        }
    }

    /// A report has given the fate of a checkpoint in `frame`.
    pub fn on_settled(&mut self, flow: FlowId, frame: u64, fate: Fate) {
        let Some(context) = self.contexts.get_mut(&flow) else { return };
        let settled = context.sent.take_if(|checkpoint| checkpoint.frame == frame);
        if settled.is_some() && fate == Fate::Confirmed {
            (context.confirmed, context.usage) = (settled, Usage::default());
        }
    }

    pub fn on_report_end(&mut self) {
        self.wasted_bytes = 0;
    }

    /// The peer has forgotten every checkpoint.
    pub fn on_forgotten(&mut self) {
        self.contexts.clear();
    }
}
