// The part of /status.json that the page reads. The types in ../status define it.

interface Status {
  version: string;
  uptime: number;
  window: number;
  reload: { error: string | null };
  packets: Record<"in" | "queued" | "spooled" | "received" | "dropped", number>;
  savings: Savings;
  dropped: Reason[];
  rejected: Reason[];
  classes: Class[];
  peers: Peer[];
  state_dir: { error: string | null; orphaned_packets: number; spools: Spool[] } | null;
}

interface Spool {
  peer: string;
  class: string;
  packets: number;
  bytes: number;
  limit: number | null;
  oldest_age: number | null;
  drain_time: number | null;
}

interface Savings {
  native_bytes: number;
  uplink_bytes: number;
  native_packets: number;
  uplink_packets: number;
  bytes: number;
  joules: number;
}

interface Reason {
  reason: string;
  count: number;
  explanation: string;
}

interface Class {
  name: string;
  policy: string;
  priority: number;
  buffer: number;
  compress: boolean;
  repair: boolean;
  reliable: boolean;
  delay: Histogram;
}

interface Histogram {
  bounds: number[];
  counts: number[];
  sum: number;
}

interface Peer {
  name: string;
  health: "up" | "down" | "idle";
  rate: number | null;
  estimated_rate: number | null;
  queue_delay: number | null;
  offered_rate: number | null;
  round_trip: number | null;
  path_mtu: number;
  handshake_age: number | null;
  flows: number;
  savings: Savings;
  control_bytes: number;
  received_bytes: number;
  frames_lost: number;
  frames_repaired: number;
  lanes: Lane[];
}

interface Lane {
  class: string;
  packets_sent: number;
  late: number;
  queued_packets: number;
  awaiting_confirmation: number;
  record_bytes: number;
  compressed_bytes: number;
  fallback_frames: number;
  parity_bytes: number;
  max_wait: number | null;
  max_size: number;
  window: LaneReport | null;
}

interface LaneReport {
  span: number;
  age: number;
  stale: boolean;
  packets: number;
  overflow_ratio: number;
  traffic: { rate: number; gap_scv: number; size_mean: number; hurst: number | null } | null;
  observed: Figures;
  predicted: Source[];
  advised_buffer: number | null;
  unstable: string | null;
}

type Quantity = "packets_per_frame" | "wait_mean" | "wait_p99" | "timer_ratio";
type Distribution = "wait" | "frame_size" | "frame_gap";
type Point = [x: number, y: number];
type Figures = Record<Quantity, number | null> & Record<Distribution, Point[]>;
type Source = Figures & { model: string; error: Partial<Record<Quantity, number>> };

/** Writes a figure with its unit. */
type Format = (value: number) => string;
/** What an element can be given; `false` and `null` are nothing. */
type Content = Node | string | false | null;
