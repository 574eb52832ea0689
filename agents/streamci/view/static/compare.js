// One coefficient, contrast or lift across the keys of a model.

const DOUBTS = {
  references:
    "These keys have different reference levels, so their numbers do not compare. Give the " +
    "model a reference.",
  fits:
    "These keys differ in their loss, quantile, window or half-life, so their numbers do not " +
    "compare. A key takes the config's when it is reset.",
};

function compareView(query, answer) {
  const { kind, name = "", model = "" } = query;
  const { rows, sides, value, extent, doubts } = answer;
  const prefix = kind === "lift" ? "Lift of " : "";
  const isFleet = query.against === "fleet";
  const orders = [
    ["", "By key"],
    ["plainest", "Clearest difference first"],
    ["highest", "Highest first"],
    ["lowest", "Lowest first"],
  ];

  function row({ update, interval, q_value, side }) {
    // Each key takes the first level that it sees as its reference, unless the config names one.
    const versus = against(kind, name, update);
    const about = [counted(update.n, units(update)), versus && [", ", versus]];
    if (doubts.includes("fits")) about.push(", ", update.quantile ? `quantile ${update.quantile}` : named(update.loss));
    const label = [link({ view: "key", key: update.key }, named(update.key)), html("small", {}, about)];
    const mark = isFleet ? value : null;
    return { key: update.key, label, interval, update, mark, colour: side, last: pValue(q_value) };
  }

  const other = isFleet ? "the fleet" : "zero";
  const totals = Object.entries({
    above: `Above ${other}`,
    below: `Below ${other}`,
    across: "No clear difference",
    withheld: "No interval",
  }).map(([side, text]) => [text, count(sides[side] ?? 0)]);
  const spread = extent.reduce((a, b) => Math.max(a, Math.abs(b - value)), 0);
  const fleet = isFleet && extent.length > 0 && ["Fleet's median", inUnits(kind, value, spread / 1000)];
  const chance =
    "Among many keys, some intervals leave out any value by chance. So a key is marked only if its " +
    "q-value is small enough: at a level of 95%, at most one marked key in twenty is then expected " +
    "to be a false alarm. The highest and lowest estimates are likely to be overstated.";
  return {
    title: `${prefix}${name} across keys`,
    content: [
      back(),
      heading(
        [prefix, named(name), html("span", {}, " across keys")],
        facts([["Model", named(model)], fleet, ...totals]),
      ),
      html(
        "div",
        { class: "controls" },
        search(query, "Search keys"),
        menu(query, "against", "Compare with", [["", "Against zero"], ["fleet", "Against the fleet"]]),
        menu(query, "sort", "Order", orders),
      ),
      html(
        "div",
        { class: "forests" },
        notices(doubts.map((doubt) => DOUBTS[doubt])),
        rows.length
          ? forest(kind, "Key", rows.map(row), { extent, lastHeading: "q" })
          : absence(answer, "No key matches."),
      ),
      pager("compare", query, answer),
      answer.total > 1 && html("ul", { class: "remarks" }, html("li", {}, chance)),
    ],
  };
}
