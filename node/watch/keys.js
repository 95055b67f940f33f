// Getting about with a remote control's arrows.

/** @type {Record<string, [number, number]>} */
const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @param {KeyboardEvent} event */
export function moveFocus(event) {
  const direction = DIRECTIONS[event.key];
  if (!direction || event.altKey || event.ctrlKey || event.metaKey || document.fullscreenElement) return;
  const [across, down] = direction;
  const from = document.activeElement;
  // Sideways, the arrows seek in a film and move about in a text.
  if (across !== 0 && (from instanceof HTMLVideoElement || (from instanceof HTMLInputElement && from.value))) return;

  /** @type {NodeListOf<HTMLElement>} */
  const all = document.querySelectorAll("a, button, input, select, video");
  const shown = [...all].filter((element) => element.offsetParent !== null);
  const next = from && from !== document.body ? nearest(from, shown, across, down) : shown.find(isCard) || shown[0];
  event.preventDefault();
  if (!next) return;
  next.focus({ preventScroll: true });
  next.scrollIntoView({ block: "nearest" });
}

/** @param {Element} element */
function isCard(element) {
  return element.classList.contains("card");
}

/**
 * Of those that lie wholly in that direction.
 * @param {Element} from
 * @param {HTMLElement[]} others
 * @param {number} across
 * @param {number} down
 */
function nearest(from, others, across, down) {
  const start = from.getBoundingClientRect();
  const distanceTo = (/** @type {Element} */ other) => {
    const end = other.getBoundingClientRect();
    const gaps = [end.left - start.right, start.left - end.right, end.top - start.bottom, start.top - end.bottom];
    const ahead = gaps[across ? Number(across < 0) : 2 + Number(down < 0)];
    const aside = Math.max(0, ...(across ? gaps.slice(2) : gaps.slice(0, 2)));
    // Sideways it keeps to its row.
    if (other === from || ahead < -1 || (across && aside > 0)) return Infinity;
    return ahead + aside / 8;
  };

  const distances = others.map(distanceTo);
  const least = Math.min(...distances);
  return least < Infinity ? others[distances.indexOf(least)] : undefined;
}
