// Where the viewer stopped in each film. It stays in their browser.

import { stored } from "./api.js";

const MOST_FILMS = 300;

/** @returns {Progress[]} The latest first. */
function all() {
  try {
    return JSON.parse(stored("progress") || "[]");
  } catch (error) {
    return [];
  }
}

/** @param {string} name */
export function progressOf(name) {
  return all().find((progress) => progress.card.name === name);
}

export function unfinished() {
  return all().filter((progress) => !progress.is_finished && progress.time_s > 0);
}

/**
 * Whoever stops in the credits has seen the film.
 * @param {Card} card
 * @param {number} time_s
 * @param {number} duration_s
 */
export function remember(card, time_s, duration_s) {
  const progress = { card, time_s, is_finished: time_s > 0.96 * duration_s, updated_ms: Date.now() };
  const others = all().filter((other) => other.card.name !== card.name);
  stored("progress", JSON.stringify([progress, ...others].slice(0, MOST_FILMS)));
}

/** @param {string} name */
export function forget(name) {
  stored("progress", JSON.stringify(all().filter((other) => other.card.name !== name)));
}
