//! Switching a worker to a new plan between two turns.

use std::io;
use std::time::Duration;

use super::{Assignment, Naps, Plan, Share, Source, Worker};
use crate::port::{Port, Reader, TunReader, UdpReader};
use crate::sys;

impl Worker {
    pub(super) fn follow(&mut self, plan: Plan) -> io::Result<()> {
        self.leave_ports();
        if let Some(settings) = plan.settings {
            self.naps.set_classes(&settings.classes);
            self.engine.reconfigure(sys::now(), settings);
            self.tap.publish(self.engine.stats());
        }
        let stats = self.engine.stats();
        self.link_log.set_peers(&stats);
        self.outlets.set_peers(&stats, plan.limits, plan.descriptors);
        if let Some(state) = &mut self.state {
            state.set_ports(&plan.ports, &mut self.engine, &mut self.buffers.locals);
        }
        let ports = plan.ports.into_iter().filter_map(|port| self.take_up(port)).collect();
        self.outlets.set_ports(ports, plan.raw, plan.broadcasts);
        self.outlets.sockets.set_servers(plan.servers);
        self.uplink.set_marked(plan.marks_frames);
        self.watch_ports(plan.limits.receive_buffer)
    }

    fn take_up(&mut self, Assignment { number, label, share }: Assignment) -> Option<Port> {
        let old = self.outlets.ports.get_mut(usize::from(number)).and_then(Option::take);
        let reader = match share {
            Share::Udp { listener, to, peer } => {
                Reader::Udp(UdpReader::new(listener, to, self.engine.peer(&peer), self.woke))
            }
            Share::Capture { reader, selection } => {
                let mut reader = match (reader, old.map(|old| old.reader)) {
                    (Some(reader), _) | (None, Some(Reader::Capture(reader))) => reader,
                    (None, _) => return None,
                };
                reader.selection = selection;
                Reader::Capture(reader)
            }
            Share::Tun(device) => Reader::Tun(TunReader::new(device)),
        };
        Some(Port { number, stats: self.tap.port(&label), reader })
    }

    /// Watches each port through naps or not, by the most urgent class that can match on it.
    fn watch_ports(&mut self, asked_buffer: usize) -> io::Result<()> {
        let mut least_patience: Option<Duration> = None;
        let mut is_urgent = |to| {
            let patience = self.engine.patience(to);
            if Naps::suit(patience) {
                least_patience = Some(least_patience.map_or(patience, |least| least.min(patience)));
            }
            !Naps::suit(patience)
        };
        self.watch.add(&self.outlets.sockets, Source::Sockets, is_urgent(None))?;
        for port in self.outlets.ports.iter().flatten() {
            let to = match &port.reader {
                Reader::Udp(UdpReader { peer: None, .. }) => continue,
                Reader::Udp(udp) => Some(udp.to),
                Reader::Capture(_) | Reader::Tun(_) => None,
            };
            self.watch.add(port, Source::Port(port.number), is_urgent(to))?;
        }
        // The kernel grants every socket what it granted the uplink's.
        let buffer = asked_buffer.min(self.uplink.receive_buffer());
        self.naps.set_ports(least_patience.unwrap_or_default(), buffer);
        Ok(())
    }
}
