// The forest plot, which stretches to any width.

// Maps values to percentages, with round ticks. It takes in zero, if that is no further from the
// values than `reach` times their spread.
function axis(values, tickCount, reach) {
  let low = values.reduce((a, b) => Math.min(a, b));
  let high = values.reduce((a, b) => Math.max(a, b));
  const spread = high - low || Math.abs(high) || 1;
  if (low > 0 && low < reach * spread) low = 0;
  if (high < 0 && -high < reach * spread) high = 0;
  const margin = 0.07 * (high - low || spread);
  [low, high] = [low - margin, high + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / tickCount));
  const step = power * [1, 2, 5, 10].find((m) => (high - low) / (m * power) <= tickCount + 1e-6);
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: tickCount + 1 }, (_, i) => (first + i) * step);
  return {
    at: (value) => (100 * (value - low)) / (high - low),
    ticks: [...new Set(ticks)].filter((tick) => tick <= high),
    step,
  };
}

const along = (position) => `${position.toFixed(2)}%`;
const within = (position, slack = 0) => Math.min(100 + slack, Math.max(-slack, position));
const rule = (tick) => (tick === 0 ? "zero" : "grid");

function label(position, y, text) {
  const anchor = position < 3 ? "start" : position > 97 ? "end" : "middle";
  return svg("text", { x: along(position), y, "text-anchor": anchor }, text);
}

// `mark` is a value that the interval is judged against, such as a gate's margin.
function bar(interval, scale, mark, colour) {
  const [from, middle, to] = [interval.lower, interval.estimate, interval.upper].map(scale.at);
  const grid = scale.ticks.map((tick) => {
    const x = along(scale.at(tick));
    return svg("line", { class: rule(tick), x1: x, x2: x, y1: 0, y2: "100%" });
  });
  const [x, width] = [along(within(from)), along(within(to) - within(from))];
  const at = along(scale.at(mark));
  const beyond = (position, anchor, text) =>
    svg("text", { x: position, y: "50%", dy: 4, "text-anchor": anchor }, text);
  return svg(
    "svg",
    { class: colour, "aria-hidden": "true" },
    svg("g", {}, to >= 0 && from <= 100 && grid),
    svg("g", {}, mark != null && svg("line", { class: "mark", x1: at, x2: at, y2: "100%" })),
    svg("rect", { class: "bar", x, width, y: "50%", height: 6, rx: 3 }),
    middle === within(middle) && svg("circle", { cx: along(middle), cy: "50%", r: 4.5 }),
    from < 0 && beyond(0, "start", to < 0 ? "← off this scale" : "←"),
    to > 100 && beyond("100%", "end", from > 100 ? "off this scale →" : "→"),
  );
}

// Each row has a `key`, a `label`, an `interval` and its `update`, and may have a `mark`, a `colour`
// and a `last` cell. `extent` sets the scale, and `lastHeading` names the last column.
function forest(kind, heading, rows, { extent, lastHeading = "p" } = {}) {
  const drawn = rows.filter((row) => row.interval.status === "ok");
  // An intercept is a level, not an effect: it would squash the rest, and zero means little to it.
  const effects = drawn.filter((row) => row.interval.name !== "intercept");
  const [leading, reach] = effects.length ? [effects, Infinity] : [drawn, 3];
  const marks = leading.map((row) => row.mark).filter((mark) => mark != null);
  const bounds = extent ?? leading.flatMap(({ interval }) => [interval.lower, interval.upper]);
  const scale = drawn.length > 0 && axis([...bounds, ...marks], 6, marks.length ? 0.5 : reach);
  const ticks = (scale.ticks ?? []).map((tick) => [tick, inUnits(kind, tick, scale.step)]);
  const stride = Math.ceil(ticks.reduce((sum, [, text]) => sum + text.length + 2, 0) / 44);
  const promises = new Set(rows.map((row) => promise(row.update)));
  const cell = (name, ...content) => html("td", { class: name }, content);
  const column = (name, ...content) => html("th", { class: name, scope: "col" }, content);

  function line({ key, label, interval, update, mark, colour, last }) {
    const name = html("th", { class: "name", scope: "row" }, label);
    if (interval.status !== "ok") {
      const why = html("span", {}, advice(interval.status, update));
      const note = html("div", {}, badge(interval.status), why);
      return html("tr", { "data-key": key }, name, html("td", { class: "why", colspan: 4 }, note));
    }
    const { estimate, bounds } = figures(kind, interval);
    return html(
      "tr",
      { "data-key": key },
      name,
      cell("plot", bar(interval, scale, mark, colour ?? side(interval))),
      cell("estimate", estimate),
      cell("bounds", bounds, promises.size > 1 && html("small", {}, promise(update))),
      cell("p", last ?? pValue(interval.p_value)),
    );
  }

  const labels = ticks
    .filter(([tick]) => Math.round(tick / scale.step) % stride === 0)
    .map(([tick, text]) => label(scale.at(tick), "62%", text));
  const head = html(
    "tr",
    {},
    column("name", heading),
    html("td", { class: "plot" }, svg("svg", { "aria-hidden": "true" }, labels)),
    column("estimate", "Estimate"),
    column("bounds", promises.size > 1 ? "Interval" : `${[...promises][0]} interval`),
    column("p", lastHeading),
  );
  const isWide = drawn.some(({ interval }) => figures(kind, interval).estimate.length > 11);
  return html(
    "table",
    { class: `forest card ${isWide ? "wide" : ""}`, id: kind, "data-last": lastHeading },
    html("thead", {}, head),
    html("tbody", {}, rows.map(line)),
  );
}
