// Builds elements. Text only ever becomes a text node, so nothing from a dataset can be markup.

export type Child = Node | string | number | false | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined>;

export function byId<T extends HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

export function h(tag: string, attributes: Attributes, ...children: Child[]): Element {
  const node = ["svg", "rect", "title"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) node.setAttribute(name, String(value));
  }
  node.append(...nodesOf(children));
  return node;
}

function nodesOf(child: Child): Node[] {
  if (Array.isArray(child)) return child.flatMap(nodesOf);
  if (child === false || child === undefined || child === "") return [];
  return [child instanceof Node ? child : document.createTextNode(String(child))];
}

/** Changes only what differs, so that focus, selection and scrolling survive each update. */
export function patch(parent: Node, children: Child): void {
  const wanted = nodesOf(children);
  const old = new Map<string, ChildNode[]>();
  for (const node of parent.childNodes) {
    old.set(identityOf(node), [...old.get(identityOf(node)) ?? [], node]);
  }
  const kept = wanted.map((next) => old.get(identityOf(next))?.shift());
  for (const unused of old.values()) unused.forEach((node) => node.remove());

  let here = parent.firstChild;
  wanted.forEach((next, i) => {
    const node = kept[i];
    if (node && node === here) here = here.nextSibling;
    else parent.insertBefore(node ?? next, here);
    if (node instanceof Element) patchElement(node, next as Element);
    else if (node && node.nodeValue !== next.nodeValue) node.nodeValue = next.nodeValue;
  });
}

function patchElement(old: Element, next: Element): void {
  for (const name of old.getAttributeNames()) {
    if (!next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patch(old, [...next.childNodes]);
}

function identityOf(node: Node): string {
  return node.nodeName + (node instanceof Element ? node.getAttribute("data-id") ?? "" : "");
}

export const fact = (name: string, value: Child, kind?: string): Element =>
  h("div", { class: kind }, h("dt", {}, name), h("dd", {}, value));

export const badge = (word: string): Element =>
  h("span", { class: `badge ${word.replace(" ", "-")}` }, word);
