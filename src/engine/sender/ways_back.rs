//! The ways back to devices, as they outlast a restart.

use super::flows::Flow;
use super::{Opener, Sender};
use crate::engine::shared::Shared;
use crate::engine::{Inlet, WayBack};
use crate::wire::Shape;

impl Sender {
    /// All of them, if any has changed since the last call.
    pub fn take_ways_back(&mut self) -> Option<Vec<WayBack>> {
        std::mem::take(&mut self.has_new_ways_back).then(|| {
            let opened_here = self.flows.distinct().filter(|flow| flow.opener == Opener::Here);
            opened_here.map(|flow| WayBack { flow: flow.key, inlet: flow.inlet }).collect()
        })
    }

    /// A flow that has had a packet since the start keeps what that showed.
    pub fn restore_ways_back(&mut self, shared: &Shared, ways: Vec<WayBack>) {
        for WayBack { flow, inlet } in ways {
            if self.flows.shapes_of(&flow).next().is_none() {
                let shape = matches!(inlet, Inlet::Udp { .. }).then(|| Shape::datagram(0));
                self.open_flow(shared, Flow::new(flow, shape, inlet, Opener::Here), 0, 0);
            }
        }
    }
}
