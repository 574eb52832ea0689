// The list of keys, with each one's main effect and verdict.

// Each counts the keys that match the search and the model, and shows only those.
function filters(query, counted) {
  const sum = (test) => counted.reduce((all, kind) => all + (test(...kind) ? kind[3] : 0), 0);
  const cleared = { status: null, verdict: null, warned: null };
  function chip(choice, text, tone, n) {
    const own = { ...cleared, ...choice };
    const isChosen = Object.entries(own).every(([name, value]) => value == query[name]);
    const href = address({ ...query, ...own, page: null });
    const attributes = { class: `chip ${tone}`, href, "aria-current": isChosen && "true" };
    const isShown = n > 0 || isChosen || !tone;
    return isShown && html("a", attributes, text, " ", html("b", {}, count(n)));
  }

  const reasons = [...new Set(counted.map(([state]) => state))].filter((each) => each !== "ok");
  return html(
    "nav",
    { class: "chips", "aria-label": "Filters" },
    chip({}, "All", "", sum(() => true)),
    [...VERDICTS].map(([verdict, [text, tone]]) =>
      chip({ verdict }, text, tone, sum((_, own) => own === verdict)),
    ),
    chip({ warned: "true" }, "With warnings", "warn", sum((_, __, isWarned) => isWarned)),
    chip({ status: "withheld" }, "Withheld", "warn", sum((state) => state !== "ok")),
    reasons.map((status) =>
      chip({ status }, inWords(status), "warn reason", sum((state) => state === status)),
    ),
  );
}

function mainEffect({ kind, interval, update, state }) {
  if (interval?.status !== "ok") return badge(interval?.status ?? state);
  const { estimate, bounds } = figures(kind, interval);
  const others = kind === "lift" && state !== "ok" && [" ", badge(state)];
  return [
    html("b", {}, estimate), // It is not marked, as among many keys some differ by chance.
    " ",
    html("span", {}, bounds),
    html("small", {}, named(interval.name), " ", against(kind, interval.name, update), others),
  ];
}

function keysView(query, answer) {
  const { rows, models, health, experiments } = answer;
  const orders = [["", "Failing first"], ["key", "By key"], ["rows", "Most rows first"]];
  if (health) orders.push(["updated", "Latest first"]);

  const column = (name, text) => html("th", { class: name, scope: "col" }, text);
  function line(row) {
    const { key, n, time, update } = row;
    const { model, gate, warnings = [] } = update;
    const title = visible(warnings.map(({ text }) => text).join(" "));
    return html(
      "tr",
      { "data-key": key },
      html(
        "th",
        { class: "name", scope: "row" },
        link({ view: "key", key }, named(key)),
        models.length > 1 && !isMetric(update) && !key.startsWith(`${model}/`) && html("small", {}, named(model)),
      ),
      html("td", { class: "effect" }, mainEffect(row)),
      html(
        "td",
        { class: "status" },
        gate && [verdictBadge(gate.verdict), " "],
        title && html("span", { class: "badge warn", title }, counted(warnings.length, "warning")),
      ),
      html("td", { class: "n" }, counted(n, units(update))),
      health && html("td", { class: "time" }, ago(health.now - time)),
    );
  }

  const head = html(
    "tr",
    {},
    column("name", "Key"),
    column("effect", "Main effect, and its interval"),
    column("status", "Verdict"),
    column("n", "Size"),
    health && column("time", "Updated"),
  );
  const table = html(
    "table",
    { class: "keys card" },
    html("thead", {}, head),
    html("tbody", {}, rows.map(line)),
  );
  function scorecard([key, verdicts]) {
    const href = address({ view: "experiment", key });
    const verdict = together(verdicts);
    return html("a", { class: "card", href }, named(key), verdict && verdictBadge(verdict));
  }

  const anyModel = [["", "All models"], ...models.map((model) => [model, model])];
  const nothing = models.length ? "No key matches." : "No key has an update yet.";
  return {
    title: "Keys",
    content: [
      heading("Keys"),
      html(
        "div",
        { class: "controls" },
        search(query, "Search keys, as shop-4* or zurich"),
        menu(query, "model", "Model", anyModel),
        menu(query, "sort", "Order", orders),
      ),
      filters(query, answer.counted),
      html("nav", { class: "scorecards", "aria-label": "Experiments" }, experiments.map(scorecard)),
      rows.length ? table : absence(answer, nothing),
      pager("keys", query, answer),
    ],
  };
}
