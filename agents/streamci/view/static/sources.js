// A view's data: from the server, or from the updates saved in this file. queries.py is its twin.

const KINDS = ["lift", "contrasts", "coefficients"];

async function fromServer(view, query) {
  const response = await fetch(`api/${view}?${new URLSearchParams(query)}`, {
    signal: AbortSignal.timeout(15_000),
  });
  if (response.status === 400) return { mistake: await response.text() };
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

function intervals(update) {
  return KINDS.flatMap((kind) => (update[kind] ?? []).map((interval) => ({ kind, interval })));
}

function matcher({ find = "" }) {
  const plain = (part) => part.replace(/[\\^$.+?()[\]{}|]/g, "\\$&");
  const tests = folded(find)
    .split(/\s+/)
    .map((word) => new RegExp((word.includes("*") ? "[ /]" : "") + word.split(/\*+/).map(plain).join(".*"), "s"));
  return (text) => tests.every((test) => test.test(` ${folded(text)}`));
}

function savedKeys(query) {
  const matches = matcher(query);
  return SAVED.filter(
    ({ key, model }) => model === (query.model ?? model) && matches(`${key} ${model}`),
  );
}

// The effect that stands for a key in the list, and the reason for which any such is withheld.
function listed(update) {
  const { lift = [], contrasts = [], coefficients } = update;
  const isWithheld = ({ status }) => status !== "ok";
  const plainest = lift.toSorted((a, b) => isWithheld(a) - isWithheld(b) || a.p_value - b.p_value);
  const effect = coefficients.slice(0, 2).find(({ name }) => name !== "intercept");
  const interval = plainest[0] ?? contrasts[0] ?? effect ?? coefficients[0];
  const kind = KINDS[lift.length ? 0 : contrasts.length ? 1 : 2];
  const state = ([update, ...lift].find(isWithheld) ?? interval ?? update).status;
  return { key: update.key, n: update.n, state, update, kind, interval };
}

function compared(update, { kind, name, against = "zero" }, value) {
  const references = Object.entries(update.reference ?? {}).map(([of, level]) => `${of}[${level}]`);
  const lack = references.includes(name) ? "is_reference" : "absent";
  const absent = { name, status: update.status === "ok" ? lack : update.status };
  const interval = update[kind]?.find((each) => each.name === name) ?? absent;
  const q_value = interval.q_values?.[against];
  const way = interval.estimate > value ? "above" : "below";
  const side = q_value == null ? "withheld" : q_value <= 1 - update.level ? way : "across";
  return { update, interval, q_value, side };
}

// The range of a plot in which most of these intervals can be told apart.
function extentOf(intervals) {
  const width = ({ lower, upper }) => upper - lower;
  const usual = intervals.map(width).sort((a, b) => a - b)[intervals.length >> 1];
  return intervals.filter((each) => width(each) <= 5 * usual).flatMap((e) => [e.lower, e.upper]);
}

function paged(view, { page }, rows) {
  const size = SETUP.sizes[view];
  const wanted = Math.max(0, (parseInt(page) || 1) - 1);
  const start = size * Math.min(wanted, Math.floor(Math.max(0, rows.length - 1) / size));
  return { total: rows.length, start, rows: rows.slice(start, start + size) };
}

function tally(names) {
  const counts = new Map();
  for (const name of names) counts.set(name, (counts.get(name) ?? 0) + 1);
  return Object.fromEntries(counts);
}

const FROM_FILE = {
  keys(query) {
    const { status, verdict, warned, sort = "attention" } = query;
    const all = savedKeys(query).map(listed);
    const kindOf = ({ state, update }) => [state, update.gate?.verdict ?? null, "warnings" in update];
    const found = all.filter((row) => {
      const kind = kindOf(row);
      const isInState = status === "withheld" ? kind[0] !== "ok" : kind[0] === (status ?? kind[0]);
      return isInState && kind[1] === (verdict ?? kind[1]) && (kind[2] || !warned);
    });
    const fails = (row) => kindOf(row)[1] === "fail";
    if (sort === "rows") found.sort((a, b) => b.n - a.n);
    if (sort === "attention") found.sort((a, b) => fails(b) - fails(a));
    const names = new Set(all.map((row) => row.update).filter(isMetric).map(experimentOf));
    const verdicts = (key) => FROM_FILE.experiment({ key }).updates.map((e) => e.gate?.verdict);
    return {
      ...paged("keys", query, found),
      models: [...new Set(SAVED.map(({ model }) => model))].sort(),
      counted: all.map((row) => [...kindOf(row), 1]),
      experiments: [...names].slice(0, 12).map((name) => [name, verdicts(name)]),
    };
  },

  experiment({ key }) {
    return { updates: SAVED.filter((each) => isMetric(each) && experimentOf(each) === key) };
  },

  key(query) {
    const update = SAVED.find(({ key }) => key === query.key);
    if (!update) return { update: null };
    const matches = matcher(query);
    const rows = intervals(update).filter(({ interval }) => matches(interval.name));
    return { update, ...paged("key", query, rows) };
  },

  compare(query) {
    const { model, kind, name } = query;
    const fleet = SETUP.file.fleets.find((each) => `${each.slice(0, 3)}` === `${[model, kind, name]}`);
    const value = query.against === "fleet" ? (fleet?.[3] ?? 0) : 0;
    const all = savedKeys({ model }).map((update) => compared(update, query, value));
    const matches = matcher(query);
    const rows = all.filter(({ update }) => matches(`${update.key} ${model}`));
    const place = {
      highest: ({ interval }) => -(interval.estimate ?? -Infinity),
      lowest: ({ interval }) => interval.estimate ?? Infinity,
      plainest: ({ q_value }) => q_value ?? Infinity,
    }[query.sort];
    if (place) rows.sort((a, b) => place(a) - place(b) || 0);
    const given = all.filter(({ side }) => side !== "withheld");
    const levels = all.map(({ update }) => baseline(kind, name, update).join(", ")).filter(Boolean);
    const fits = given.map(({ update: e }) => `${[e.loss, e.quantile, e.half_life, e.window]}`);
    const doubts = { references: levels, fits };
    return {
      ...paged("compare", query, rows),
      sides: tally(rows.map(({ side }) => side)),
      value,
      extent: extentOf(given.map(({ interval }) => interval)),
      doubts: Object.keys(doubts).filter((doubt) => new Set(doubts[doubt]).size > 1),
    };
  },
};

async function ask(view, query) {
  return SETUP.file ? FROM_FILE[view](query) : fromServer(view, query);
}
