// Links and fields. All that a view shows follows from its address, so each can be shared.

function address(query) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return `#${new URLSearchParams(given)}`;
}

function link(query, ...content) {
  return html("a", { href: address(query) }, content);
}

function search(query, hint) {
  return html("input", {
    id: "find",
    name: "find",
    type: "search",
    value: query.find ?? "",
    placeholder: hint,
    maxlength: 2000,
    autocomplete: "off",
    spellcheck: "false",
    "aria-label": hint,
    "aria-keyshortcuts": "/",
  });
}

// Choices are [value, text]. The first is the default, and its value is empty.
function menu(query, name, title, choices) {
  const chosen = query[name] ?? "";
  const isOffered = choices.some(([value]) => value === chosen);
  const options = (isOffered ? choices : [...choices, [chosen, chosen]]).map(([value, text]) =>
    html("option", { value, selected: value === chosen }, visible(text)),
  );
  return html("select", { id: name, name, "aria-label": title }, options);
}

function pager(view, query, { total, start, rows }) {
  const page = start / SETUP.sizes[view] + 1;
  const step = (to, rel, text, exists) =>
    html("a", { rel, href: exists && address({ ...query, page: to }) }, text);
  return (
    total > rows.length &&
    html(
      "nav",
      { class: "pager", id: "pager", "aria-label": "Pages" },
      step(page - 1, "prev", "← Previous", start > 0),
      html("span", {}, `${count(start + 1)}–${count(start + rows.length)} of ${count(total)}`),
      step(page + 1, "next", "Next →", start + rows.length < total),
    )
  );
}

function heading(title, ...below) {
  const words = html("h1", {}, title);
  words.classList.toggle("long", words.textContent.length > 100);
  return html("div", { class: "heading" }, words, below);
}

function empty(...content) {
  return html("p", { class: "empty card" }, content);
}

function facts(pairs) {
  const item = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  return html("dl", { class: "facts" }, pairs.filter(Boolean).map(item));
}

function notices(texts, tone = "") {
  return texts.filter(Boolean).map((text) => html("p", { class: `notice ${tone}` }, visible(text)));
}

// Until the topic has been read to its end, nothing can be said to be absent.
function absence({ health }, text) {
  const isRead = !health || (health.age != null && !health.partial) || health.state === "absent";
  return empty(isRead ? text : "Not read yet. It shows here once Kafka has given it.");
}

function back() {
  return html("nav", { class: "back" }, link({}, "← All keys"));
}
