// Building elements, and bringing the page into line with them. Strings only ever become text.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// Changes only what differs, so that focus, the caret and a selection outlive each refresh.
function patch(parent, wanted) {
  if (wanted[0]?.dataset?.key != null) wanted = lineUp(parent, wanted);
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || old.id !== node.id) old.replaceWith(node);
    else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== node.data) old.data = node.data;
    } else {
      for (const name of old.getAttributeNames()) {
        if (!node.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) {
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      const { value } = node;
      patch(old, [...node.childNodes]);
      const isTyping = old.nodeName === "INPUT" && old === document.activeElement;
      if (old.matches("input, select") && !isTyping && old.value !== value) old.value = value;
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Puts each old row where the wanted one with its key goes, so that a row never becomes another
// under the reader's finger. The row in focus is not moved, as it would lose that; nor is it taken
// away, but marked as no longer current.
function lineUp(parent, wanted) {
  const rows = new Map([...parent.children].map((row) => [row.dataset.key, row]));
  const held = [...parent.children].find((row) => row.contains(document.activeElement));
  if (held && !wanted.some((row) => row.dataset.key === held.dataset.key)) {
    const kept = held.cloneNode(true);
    kept.classList.add("gone");
    wanted = wanted.toSpliced(held.sectionRowIndex, 0, kept);
  }
  const order = wanted.map((row) => rows.get(row.dataset.key) ?? row.cloneNode(false));
  if (order.some((row, index) => row !== parent.childNodes[index])) {
    for (const row of [...parent.childNodes]) if (row !== held) row.remove();
    const at = order.indexOf(held);
    parent.prepend(...order.slice(0, Math.max(0, at)));
    parent.append(...order.slice(at + 1));
  }
  return wanted;
}

function show(parent, ...children) {
  patch(parent, [...html("div", {}, children).childNodes]);
}
