// Figures and messages, in the units of the command line.

/**
 * @param {number} amount
 * @param {number} step
 * @param {string[]} units
 */
function scaled(amount, step, units) {
  let [value, unit] = [amount, 0];
  while (value >= step && unit < units.length - 1) [value, unit] = [value / step, unit + 1];
  return `${value >= 100 ? Math.round(value) : Number(value.toPrecision(3))}\u00a0${units[unit]}`;
}

/** @param {number} bitsPerSecond */
export function rate(bitsPerSecond) {
  return scaled(Math.round(bitsPerSecond), 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
}

/** @param {number} bytes */
export function size(bytes) {
  return scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
}

/** @param {number} share Anything short of the whole is at most 99%. */
export function percent(share) {
  return `${Math.min(Math.round(100 * share), share < 1 ? 99 : Infinity)}%`;
}

/** @param {number} seconds As in 1:32:05 or 0:07. */
export function clock(seconds) {
  const whole = Math.round(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const padded = (/** @type {number} */ part) => String(part).padStart(2, "0");
  return `${hours ? `${hours}:${padded(minutes)}` : minutes}:${padded(whole % 60)}`;
}

const TIME_OF_DAY = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });

/** @param {number} unixMs */
export function timeOfDay(unixMs) {
  return TIME_OF_DAY.format(unixMs);
}

/** @param {number} unixMs */
export function dateAndTime(unixMs) {
  return new Date(unixMs).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });
}

/** @param {number} seconds As in 40 s, 25 min, 7.5 h or 3.1 days. */
export function roughly(seconds) {
  if (seconds < 100) return `${Math.ceil(seconds)}\u00a0s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)}\u00a0min`;
  return seconds < 172800 ? `${(seconds / 3600).toFixed(1)}\u00a0h` : `${(seconds / 86400).toFixed(1)}\u00a0days`;
}

/**
 * @param {number} amount
 * @param {string} one
 * @param {string} [many]
 */
export function count(amount, one, many = `${one}s`) {
  return `${amount.toLocaleString("en")} ${amount === 1 ? one : many}`;
}

/**
 * The cluster's messages are in lower case, with no full stop. One that opens with a name keeps its case.
 * @param {unknown} cause
 */
export function sentence(cause) {
  const text = (cause instanceof Error ? cause.message : String(cause)).trim();
  return text.replace(/^[a-z](?=[a-z]* )/, (first) => first.toUpperCase()).replace(/\.?$/, ".");
}
