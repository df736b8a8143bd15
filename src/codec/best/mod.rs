//! Keeping the two ends' copies of the model of `compress: best` in step.
//!
//! Every frame that the model codes is a *sample*, and both ends keep its records for a while. Now
//! and then a frame that asks also *proposes* the samples for training. The report on that frame
//! says which of them arrived, so both ends know the same set, train on it in the same order, and
//! get the same next *generation*. A frame names its generation, and is coded with a copy of it.
//!
//! ```text
//! sender    samples ─► proposal ───────────► report: train ─► frames name the new generation
//! receiver  samples ─► report on proposal ─► the first such frame: train
//! ```

mod budget;
mod decoder;
mod encoder;
mod samples;

pub use decoder::{ModelDecoder, Proposed};
pub use encoder::ModelEncoder;

use super::model::{Model, Size};
use crate::wire::ModelOffer;
use samples::Samples;

/// What one peer may use of a node's memory and processor, for each direction.
pub fn share(memory: usize, bytes_a_second: usize) -> ModelOffer {
    // A sender has one model and a receiver two. They keep samples for two proposals, and for three.
    let fits = |size: &Size| 3 * size.memory() + 5 * Samples::limit(*size) <= memory;
    let size = Size::all().find(fits).filter(|_| bytes_a_second > 0);
    let rate = bytes_a_second.min(ModelOffer::MAX_RATE as usize) as u32;
    size.map_or(ModelOffer::default(), |size| ModelOffer { size: size.log(), rate })
}

/// The models that all peers of an engine share, made on first use.
pub struct Workspace {
    untrained: Model,
    /// A copy of the generation that a frame is coded with, which learns from that frame.
    copy: Model,
    /// A receiver's next generation, until a frame has proved readable with it.
    next: Model,
    coded: Vec<u8>,
    record: Vec<u8>,
}

impl Default for Workspace {
    fn default() -> Self {
        let [untrained, copy, next] = std::array::from_fn(|_| Model::new(Size::UNTRAINED));
        Self { untrained, copy, next, coded: Vec::new(), record: Vec::new() }
    }
}
