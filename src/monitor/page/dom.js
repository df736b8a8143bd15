// Building and updating elements. A string only ever becomes a text node, never markup.

/**
 * @param {string} selector A tag and its classes, as in `div.card.tile`.
 * @param {...Content} content
 */
export function el(selector, ...content) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  element.append(...content.filter((item) => item !== false && item !== null));
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...Node} content
 */
export function svg(tag, attributes, ...content) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...content);
  return element;
}

/**
 * Labelled figures. Those without a value are left out.
 * @param {Record<string, Content>} values
 */
export function facts(values) {
  const known = Object.entries(values).filter(([, value]) => value);
  return el("dl", ...known.map(([label, value]) => el("div", el("dt", label), el("dd", value))));
}

/**
 * Gives `shown` the children of `wanted`, touching only what differs, so that a refresh keeps the
 * reader's selection and scroll position.
 * @param {Node} shown
 * @param {Node} wanted
 */
export function patch(shown, wanted) {
  const children = [...wanted.childNodes];
  while (shown.childNodes.length > children.length) shown.lastChild?.remove();
  children.forEach((child, index) => {
    const old = shown.childNodes[index];
    if (!old) shown.appendChild(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) patch(old, child);
    else old.replaceWith(child);
  });
}
