//! The packets of one TCP flow from the peer against which it may write others.

use super::TcpSegment;
use crate::wire::Form;
use crate::wire::tcp::{Base, CHECKPOINTS, Fields, Header};

/// The fields of a packet, and the frame that it came in.
#[derive(Clone, Copy)]
struct Kept {
    frame: u64,
    fields: Fields,
}

#[derive(Default)]
pub struct IncomingTcp {
    previous: Option<Kept>,
    checkpoints: [Option<Kept>; CHECKPOINTS as usize],
}

impl IncomingTcp {
    /// Reads the body of a record in `frame`. It fails if that is malformed or its base is not
    /// here. The previous packet is then forgotten, so records that are based on it fail too.
    pub fn read<'a>(
        &mut self,
        frame: u64,
        form: Form,
        mut body: &'a [u8],
    ) -> Option<TcpSegment<'a>> {
        let previous = self.previous.take().filter(|previous| previous.frame == frame);
        let header = Header::take(&mut body)?;
        let earlier = match header.base {
            Base::Previous => previous?.fields,
            // A checkpoint from a later frame has replaced the one that was meant.
            Base::Checkpoint(number) => {
                self.checkpoint(number).filter(|it| it.frame < frame)?.fields
            }
            Base::Nothing { .. } => Fields::default(),
        };
        let (checksum, rest) =
            body.split_at_checked(if form == Form::BadChecksum { 2 } else { 0 })?;
        let segment =
            TcpSegment::of_record(header.fields(&earlier, !rest.is_empty()), checksum, rest)?;

        self.previous = Some(Kept { frame, fields: segment.fields });
        if let Base::Nothing { becomes: Some(number) } = header.base
            && self.checkpoint(number).is_none_or(|old| old.frame < frame)
        {
            *self.checkpoint(number) = self.previous;
        }
        Some(segment)
    }

    fn checkpoint(&mut self, number: u8) -> &mut Option<Kept> {
        &mut self.checkpoints[usize::from(number) - 1]
    }
}
