//! A [`Status`] as Prometheus metrics. `docs/metrics.md` lists them, and a test holds it to that.
//!
//! Every label takes its values from the configuration or from a fixed list, never from traffic.

mod encode;
#[cfg(test)]
mod tests;

use encode::{Labels, Table};

use super::status::{Health, Lane, Reason, Scored, Status};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(status: &Status) -> String {
    let mut text = String::new();
    for group in [packets, peers, lanes, spools, windows, classes, node] {
        group(&mut text, status);
    }
    text
}

#[rustfmt::skip] // A family a line, here and below, reads as the table that it is.
fn packets(text: &mut String, status: &Status) {
    fn by_reason(reason: &Reason) -> (Labels<'_>, u64) {
        (vec![("reason", &reason.reason)], reason.count)
    }
    let ports = status.ports.iter().map(|(port, &count)| (vec![("port", port.as_str())], count));
    Table::new(text, ports)
        .counter("sheaf_packets_in_total", "Packets that reached a port.", |count| count);
    Table::new(text, status.dropped.iter().map(by_reason))
        .counter("sheaf_packets_dropped_total", "Packets that were not delivered.", |count| count);
    Table::new(text, status.rejected.iter().map(by_reason))
        .counter("sheaf_messages_rejected_total", "Uplink messages discarded.", |count| count);
}

#[rustfmt::skip]
fn peers(text: &mut String, status: &Status) {
    let mut t = Table::new(text, status.peers.iter().map(|p| (vec![("peer", p.name.as_str())], p)));
    t.counter("sheaf_packets_sent_total", "Packets that left in frames. A reliable one counts once it is confirmed.", |p| p.savings.native_packets);
    t.counter("sheaf_packets_received_total", "Packets taken from the peer's frames.", |p| p.packets_received);
    t.counter("sheaf_packets_delivered_total", "The peer's packets that left this node.", |p| p.packets_delivered);
    t.counter("sheaf_native_bytes_total", "IP bytes that the packets sent would have cost without Sheaf.", |p| p.savings.native_bytes);
    t.counter("sheaf_uplink_bytes_total", "IP bytes sent to the peer, control traffic and parity included.", |p| p.savings.uplink_bytes);
    t.counter("sheaf_uplink_messages_total", "Frames, parity and control messages sent to the peer.", |p| p.savings.uplink_packets);
    t.counter("sheaf_control_bytes_total", "IP bytes of control traffic sent to the peer.", |p| p.control_bytes);
    t.counter("sheaf_received_bytes_total", "IP bytes of authentic messages from the peer.", |p| p.received_bytes);
    t.counter("sheaf_received_control_bytes_total", "IP bytes of control traffic from the peer.", |p| p.received_control_bytes);
    t.counter("sheaf_frames_lost_total", "Frames that the peer reported missing.", |p| p.frames_lost);
    t.counter("sheaf_frames_repaired_total", "The peer's frames that were rebuilt from parity.", |p| p.frames_repaired);
    t.counter("sheaf_handshakes_total", "Completed handshakes.", |p| p.handshakes);
    t.counter("sheaf_peer_outages_total", "Times that the peer stopped answering.", |p| p.outages);
    t.gauge("sheaf_saved_bytes", "Native less uplink bytes since the start; negative for a loss.", |p| p.savings.bytes);
    t.gauge("sheaf_saved_packets", "Packets less uplink messages since the start; negative for a loss.", |p| p.savings.packets);
    t.gauge("sheaf_saved_joules", "Estimated energy saved on one hop since the start; negative for a loss.", |p| p.savings.joules);
    t.gauge("sheaf_peer_up", "1 while the link is up.", |p| p.health == Health::Up);
    t.gauge("sheaf_peer_stalled", "1 while packets wait for a link that is not up.", |p| p.health == Health::Down);
    t.gauge("sheaf_peer_round_trip_seconds", "Smoothed round-trip time.", |p| p.round_trip);
    t.gauge("sheaf_peer_path_mtu_bytes", "The largest outer packet in use.", |p| p.path_mtu);
    t.gauge("sheaf_peer_handshake_age_seconds", "Time since the last handshake.", |p| p.handshake_age);
    t.gauge("sheaf_peer_rate_bytes_per_second", "The configured rate of the uplink.", |p| p.rate.map(|bits| bits as f64 / 8.0));
    t.gauge("sheaf_peer_estimated_rate_bytes_per_second", "The rate of the bottleneck that rate: auto has found.", |p| p.estimated_rate.map(|bits| bits as f64 / 8.0));
    t.gauge("sheaf_peer_queue_delay_seconds", "The wait at the path's bottleneck that the last report showed.", |p| p.queue_delay);
    t.gauge("sheaf_peer_offered_bytes_per_second", "The least rate that would carry the watched lanes.", |p| p.offered_rate.map(|bits| bits / 8.0));
    t.gauge("sheaf_peer_flows", "Flows open towards the peer.", |p| p.flows);
    t.gauge("sheaf_peer_fragments_held", "IP fragments that wait for the rest of their datagram.", |p| p.fragments_held);
    t.gauge("sheaf_peer_accepts_compression", "1 if the peer accepts compressed frames.", |p| p.accepts_compression);
    t.gauge("sheaf_peer_accepts_model", "1 if both ends allow compress: best.", |p| p.accepts_model);
    t.gauge("sheaf_peer_short_tags", "1 if the link uses 8-byte tags.", |p| p.short_tags);
    t.counter("sheaf_packets_resent_total", "Packets sent again, because they were lost or a restarted hub had not taken them.", |p| p.packets_resent);
    t.counter("sheaf_repeats_ignored_total", "Reliable packets that came a second time, and were not delivered again.", |p| p.repeats_ignored);
    t.gauge("sheaf_peer_gives_receipts", "1 if the peer can tell a repeat of a reliable packet.", |p| p.gives_receipts);
    t.gauge("sheaf_peer_accepts_repair", "1 if the peer accepts parity.", |p| p.accepts_repair);
}

fn each_lane(status: &Status) -> impl Iterator<Item = (Labels<'_>, &Lane)> {
    status.peers.iter().flat_map(|peer| {
        let labels = |lane| vec![("peer", peer.name.as_str()), ("class", lane)];
        peer.lanes.iter().map(move |lane| (labels(&lane.class), lane))
    })
}

fn with<'a>(labels: &Labels<'a>, name: &'static str, value: &'a str) -> Labels<'a> {
    [labels, &[(name, value)][..]].concat()
}

#[rustfmt::skip]
fn lanes(text: &mut String, status: &Status) {
    let frames = each_lane(status).flat_map(|(labels, lane)| {
        lane.frames.iter().map(move |(trigger, &count)| (with(&labels, "trigger", trigger), count))
    });
    Table::new(text, frames)
        .counter("sheaf_frames_sent_total", "Frames sent, by what closed them.", |count| count);

    let mut t = Table::new(text, each_lane(status));
    t.counter("sheaf_lane_packets_total", "Packets that left the lane in frames.", |l| l.packets_sent);
    t.counter("sheaf_lane_overflowed_packets_total", "Packets dropped from the lane's full buffer.", |l| l.overflowed);
    t.counter("sheaf_lane_late_packets_total", "Packets delayed past max_wait by a tenth, 2 ms and one frame at the rate.", |l| l.late);
    t.counter("sheaf_lane_record_bytes_total", "Record bytes sent, before compression.", |l| l.record_bytes);
    t.counter("sheaf_lane_compressed_bytes_total", "Record bytes sent, after any compression.", |l| l.compressed_bytes);
    t.counter("sheaf_lane_fallback_frames_total", "Frames of a class with compress: best that went without the model.", |l| l.fallback_frames);
    t.counter("sheaf_lane_parity_frames_total", "Parity frames sent.", |l| l.parity_frames);
    t.counter("sheaf_lane_parity_bytes_total", "IP bytes of parity sent.", |l| l.parity_bytes);
    t.gauge("sheaf_lane_queued_packets", "Packets waiting.", |l| l.queued_packets);
    t.gauge("sheaf_lane_queued_bytes", "Record bytes waiting.", |l| l.queued_bytes);
    t.gauge("sheaf_lane_awaiting_confirmation_packets", "Reliable packets that have left, and are kept until the peer confirms them.", |l| l.awaiting_confirmation);
    t.gauge("sheaf_lane_max_wait_seconds", "The max_wait in force, which an adaptive lane chooses.", |l| l.max_wait);
    t.gauge("sheaf_lane_max_size_bytes", "The record bytes that a frame can hold.", |l| l.max_size);
}

#[rustfmt::skip]
fn spools(text: &mut String, status: &Status) {
    let spools = status.state_dir.iter().flat_map(|state| &state.spools);
    let mut t = Table::new(text, spools.map(|s| (vec![("peer", s.peer.as_str()), ("class", &s.class)], s)));
    t.gauge("sheaf_spool_packets", "Packets that wait in the lane's spool.", |s| s.packets);
    t.gauge("sheaf_spool_bytes", "The size of the spool's files.", |s| s.bytes);
    t.gauge("sheaf_spool_limit_bytes", "The class's spool.", |s| s.limit);
    t.gauge("sheaf_spool_oldest_age_seconds", "The age of the spool's first packet.", |s| s.oldest_age);
    t.gauge("sheaf_spool_drain_seconds", "How long the spool will take to send.", |s| s.drain_time);

    let mut t = Table::new(text, status.state_dir.iter().map(|state| (Vec::new(), state)));
    t.counter("sheaf_spool_recovered_packets_total", "Packets that an earlier run had left in the spools.", |_| status.packets.recovered);
    t.gauge("sheaf_spool_orphaned_packets", "Spooled packets whose peer is not in the configuration.", |s| s.orphaned_packets);
    t.gauge("sheaf_state_dir_ok", "0 while state_dir cannot be written, and spools use memory.", |s| s.error.is_none());
    t.counter("sheaf_state_dir_errors_total", "Times that state_dir stopped working.", |s| s.errors);
    t.counter("sheaf_state_dir_written_bytes_total", "Bytes written to files in state_dir.", |s| s.written_bytes);
}

#[rustfmt::skip]
fn windows(text: &mut String, status: &Status) {
    let current = each_lane(status).filter_map(|(labels, lane)| Some((labels, lane.window.as_ref()?)));
    let current: Vec<_> = current.filter(|(_, report)| !report.stale).collect();
    let (mut figures, mut errors) = (Vec::new(), Vec::new());
    for (lane, report) in &current {
        figures.push((with(lane, "source", "observed"), &report.observed));
        for Scored { prediction, error } in &report.predicted {
            figures.push((with(lane, "source", prediction.model.name()), &prediction.figures));
            let model = with(lane, "model", prediction.model.name());
            errors.extend(error.iter().map(|(name, error)| (with(&model, "quantity", name), *error)));
        }
    }

    let mut t = Table::new(text, figures);
    t.gauge("sheaf_lane_packets_per_frame", "Packets a frame in the latest window.", |f| f.packets_per_frame);
    t.gauge("sheaf_lane_wait_mean_seconds", "Mean wait in the latest window.", |f| f.wait_mean);
    t.gauge("sheaf_lane_wait_p99_seconds", "99th percentile of wait in the latest window.", |f| f.wait_p99);
    t.gauge("sheaf_lane_timer_ratio", "The share of the latest window's frames that the timer closed.", |f| f.timer_ratio);
    Table::new(text, errors)
        .gauge("sheaf_model_error_ratio", "How far a prediction was from the window that followed it.", f64::abs);

    let mut t = Table::new(text, current);
    t.gauge("sheaf_lane_window_seconds", "The length of the latest window.", |r| r.span);
    t.gauge("sheaf_lane_window_packets", "Packets in the latest window.", |r| r.packets);
    t.gauge("sheaf_lane_arrivals_per_second", "The rate of arrivals.", |r| r.traffic.map(|t| t.rate));
    t.gauge("sheaf_lane_gap_scv", "Variance of gaps over their squared mean: 0 is regular, 1 Poisson.", |r| r.traffic.map(|t| t.gap_scv));
    t.gauge("sheaf_lane_size_mean_bytes", "Mean record size.", |r| r.traffic.map(|t| t.size_mean));
    t.gauge("sheaf_lane_size_p99_bytes", "99th percentile of record size.", |r| r.traffic.map(|t| t.size_p99));
    t.gauge("sheaf_lane_hurst", "The Hurst exponent of arrivals, where it can be told.", |r| r.traffic.and_then(|t| t.hurst));
    t.gauge("sheaf_lane_advised_buffer_bytes", "The buffer needed for the configured overflow probability.", |r| r.advised_buffer);
    t.gauge("sheaf_lane_overflow_ratio", "The share of the latest window's packets that the lane dropped.", |r| r.overflow_ratio);
    t.gauge("sheaf_lane_unstable", "1 if the lane cannot keep up with its traffic.", |r| r.unstable.is_some());
}

#[rustfmt::skip]
fn classes(text: &mut String, status: &Status) {
    let mut t = Table::new(text, status.classes.iter().map(|c| (vec![("class", c.name.as_str())], c)));
    t.histogram("sheaf_wait_seconds", "From a packet's arrival until its frame closes.", |c| &c.wait);
    t.histogram("sheaf_delay_seconds", "From a packet's arrival until its frame is handed to the kernel.", |c| &c.delay);
    t.histogram("sheaf_frame_packets", "Packets in a frame.", |c| &c.frame_packets);
    t.histogram("sheaf_frame_bytes", "Record bytes in a frame.", |c| &c.frame_bytes);
    t.histogram("sheaf_frame_gap_seconds", "Between the closes of one lane's frames.", |c| &c.frame_gap);
    t.gauge("sheaf_class_max_wait_seconds", "The configured max_wait or delay_budget.", |c| c.max_wait);
    t.gauge("sheaf_class_buffer_bytes", "The configured buffer of each lane.", |c| c.buffer);
}

#[rustfmt::skip]
fn node(text: &mut String, status: &Status) {
    let Status { reload, work, process, .. } = status;
    Table::new(text, [(vec![("version", status.version.as_str())], true)])
        .gauge("sheaf_build_info", "Always 1.", |one| one);
    let results = [("ok", reload.succeeded), ("failed", reload.failed)];
    Table::new(text, results.map(|(result, count)| (vec![("result", result)], count)))
        .counter("sheaf_reloads_total", "Reloads of the configuration.", |count| count);

    let mut t = Table::new(text, [(Vec::new(), ())]);
    t.gauge("sheaf_reload_ok", "0 while the latest reload has failed and the old configuration stays.", |()| reload.error.is_none());
    t.gauge("sheaf_uptime_seconds", "Time since the start.", |()| status.uptime);
    t.gauge("sheaf_workers", "Worker threads.", |()| work.workers);
    t.counter("sheaf_worker_wakeups_total", "Times that a worker woke.", |()| work.wakeups);
    t.counter("sheaf_flows_evicted_total", "Flows that gave way to a new one.", |()| work.flows_evicted);
    t.gauge("sheaf_delivery_sockets", "Delivery sockets open.", |()| work.sockets_open);
    t.counter("sheaf_delivery_sockets_evicted_total", "Delivery sockets closed to make room.", |()| work.sockets_evicted);
    t.counter("sheaf_gso_fallbacks_total", "Batches sent again without segmentation offload.", |()| work.gso_fallbacks);
    t.counter("sheaf_uplink_blocked_total", "Times that the uplink's socket pushed back.", |()| work.uplink_blocked);
    t.counter("sheaf_uplink_errors_total", "Uplink messages that the kernel refused to send.", |()| work.uplink_errors);
    t.counter("sheaf_monitor_samples_dropped_total", "Samples that the monitor was too slow to take.", |()| work.samples_dropped);
    t.counter("process_cpu_seconds_total", "User and system CPU time.", |()| process.cpu_seconds);
    t.gauge("process_resident_memory_bytes", "Resident memory.", |()| process.resident_bytes);
    t.gauge("process_open_fds", "Open file descriptors.", |()| process.open_descriptors);
}
