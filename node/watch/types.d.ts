// What `node/src/api/pages/watch.rs` answers.

interface Card {
  /** A folder's ends with a slash. */
  name: string;
  is_folder: boolean;
  has_extension?: boolean;
  duration_s?: number | null;
  here?: boolean;
  poster: string | null;
}

interface Page {
  cards: Card[];
  has_more: boolean;
  is_cut_off: boolean;
}

interface Film {
  film: Card;
  version: string;
  content_type: string;
  /** A signed path. */
  path: string;
  subtitles: { name: string; label: string }[];
  next: Card | null;
}

type Refusal = "line" | "quota" | "holders" | "busy" | "gone" | "expired" | "cut-off" | "fault";

/** What this browser remembers of a film. */
interface Progress {
  card: Card;
  time_s: number;
  is_finished: boolean;
  updated_ms: number;
}

/** The page shares the dashboard's way of making elements. */
declare module "*/dashboard/files/dom.js" {
  export const make: typeof import("../dashboard/dom.js").make;
  export const button: typeof import("../dashboard/dom.js").button;
  export const find: typeof import("../dashboard/dom.js").find;
}
