// Making and updating elements. Strings only ever become text.

const SVG = "http://www.w3.org/2000/svg";

/**
 * Elements that stand for one item, and are kept from one update to the next.
 * @template Item
 * @typedef {{element: Element, update: (item: Item) => void}} View
 */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} [className]
 * @param {...(Node | string)} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Record<string, string>} attributes
 * @param {...Node} children
 */
export function makeSvg(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** @param {string} name One of the page's symbols. */
export function icon(name) {
  return makeSvg("svg", { class: "icon", "aria-hidden": "true" }, makeSvg("use", { href: `#icon-${name}` }));
}

/**
 * @param {string} className
 * @param {() => void} press
 * @param {...(Node | string)} children
 */
export function button(className, press, ...children) {
  const element = make("button", className, ...children);
  element.type = "button";
  element.addEventListener("click", press);
  return element;
}

/**
 * The page's element with this id.
 * @template {HTMLElement} [Kind=HTMLElement]
 * @param {string} id
 * @param {new () => Kind} [kind]
 * @returns {Kind}
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof (kind || HTMLElement))) throw new Error(`the page lacks #${id}`);
  return /** @type {Kind} */ (element);
}

/**
 * Leaves text alone that has not changed, so that a selection stays and nothing is read out twice.
 * @param {Node} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Unlike `disabled`, this does not throw the keyboard's focus off the button.
 * @param {HTMLElement} element
 * @param {boolean} isAvailable
 */
export function setAvailable(element, isAvailable) {
  element.setAttribute("aria-disabled", String(!isAvailable));
}

/** @param {HTMLElement} group The value of the radio button that is on. */
export function chosen(group) {
  const [choice] = [...group.querySelectorAll("input")].filter((input) => input.checked);
  return choice.value;
}

/**
 * Returns a function that shows a list in `parent`. An item's view lasts for as long as its key is listed,
 * so focus and animations outlive an update.
 * @template Item
 * @param {Element} parent
 * @param {(item: Item) => string | number} keyOf
 * @param {(item: Item) => View<Item>} create
 * @returns {(items: Item[]) => void}
 */
export function list(parent, keyOf, create) {
  /** @type {Map<string | number, View<Item>>} */
  const views = new Map();
  return (items) => {
    const keys = new Set(items.map(keyOf));
    for (const [key, view] of views) {
      if (keys.has(key)) continue;
      view.element.remove();
      views.delete(key);
    }

    items.forEach((item, index) => {
      const view = views.get(keyOf(item)) || create(item);
      views.set(keyOf(item), view);
      view.update(item);
      const occupant = parent.children.item(index);
      if (occupant !== view.element) parent.insertBefore(view.element, occupant);
    });
  };
}
