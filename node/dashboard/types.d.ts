// The JSON of the routes under /dashboard/, as node/src/api/pages/ writes it. A capacity of null is unlimited.

interface Overview {
  /** The node that answered. */
  node: string;
  /** By that node's clock, as are the samples. */
  time_ms: number;
  status: Status;
  samples: Sample[];
  /** Null in any cluster but the demo's. */
  demo: Demo | null;
}

interface Status {
  leader: string | null;
  /** With no leader: when the node was last in touch with one, or 0 if it cannot tell. */
  as_of_unix_s: number | null;
  policy: string;
  copies: number;
  link: Budget;
  link_used_bps: number;
  nodes: Site[];
  coordinators: Coordinator[];
  titles: number;
  library_bytes: number;
  titles_at_risk: number;
  can_lose_nodes: number | null;
  at_risk: { title: string; replicas: number; copies: number }[];
}

interface Budget {
  capacity_bps: number | null;
  reserved_bps: number;
}

interface Site {
  name: string;
  /** Empty if the node does not know. */
  url: string;
  state: "up" | "down" | "draining";
  /** It may come and go, so it is no fault that it is down. */
  edge: boolean;
  streams: number;
  copies_in: number;
  bandwidth: Budget;
  uplink: Budget;
  downlink: Budget;
  /** As measured. Null while it is unknown. */
  line: { rtt_ms: number | null; measured_downlink_bps: number | null; quota_left_bytes: number | null };
  /** Each is text, as on the command line. */
  line_rules: Record<"downlink" | "uplink" | "fill" | "quota", string | null>;
  storage_bytes: number | null;
  used_bytes: number;
  replicas: number;
  /** Replicas that have lost a disk, and are not yet rebuilt. */
  degraded: number;
  /** Those that have lost more disks than they survive. */
  stranded: number;
  can_lose_disks: number | null;
  /** Titles with a block that nothing can repair. */
  damaged: string[];
  disks: Disk[];
  /** The address that it gave for other nodes, if none has got through. */
  unreachable_at: string | null;
  /** Null while it is down or out of touch, and for a node of release 0.1.0. */
  parts: Parts | null;
}

interface Parts {
  used_bytes: number;
  room_bytes: number;
  titles: number;
  /** Those who read through parts. The safe ones have all the rest here, and the waiting ones have run out. */
  viewers: number;
  safe_viewers: number;
  waiting_viewers: number;
  /** Of the viewers who are not safe. Null if there are none. */
  least_lead_ms: number | null;
  median_lead_ms: number | null;
}

interface Disk {
  path: string;
  state: "ok" | "missing" | "failed" | "rebuilding";
  note: string;
}

interface Coordinator {
  name: string;
  up: boolean;
}

interface Sample {
  time_ms: number;
  /** These three count the new viewers since the sample before. */
  local: number;
  remote: number;
  refused: number;
  reserved_bps: number;
  used_bps: number;
}

interface Demo {
  /** The processes that can be restarted. */
  stopped: string[];
  /** The title that is a sudden hit now. */
  hit: string | null;
  /** Whether the link between the nodes is. */
  is_cut: boolean;
}

interface Title {
  name: string;
  size_bytes: number;
  rate_bps: number;
  duration_s: number | null;
  content_type: string;
  /** Whether the node that answered can play all of it with no link. */
  here: boolean | null;
  replicas: Replica[];
}

interface Pin {
  prefix: string;
  node: string;
  titles: number;
  size_bytes: number;
  present_bytes: number;
  /** Null if it cannot be told. */
  eta_s: number | null;
  by_unix_s: number | null;
}

interface Replica {
  node: string;
  state: "copying" | "usable" | "complete";
  /** Empty if its node has not said. */
  layout: string;
}

interface TitlePage {
  titles: Title[];
  /** Empty on the last page. */
  next_page: string;
}

interface ClusterEvent {
  sequence: number;
  time_unix_ms: number;
  kind: string;
  title: string;
  node: string;
  source: string;
  rule: string;
  message: string;
}
