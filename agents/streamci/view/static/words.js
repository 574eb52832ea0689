// Numbers, names and statuses as a reader sees them.

const [SETUP, ...SAVED] = JSON.parse(document.getElementById("data").textContent);
// Characters that would hide, or turn the text around them about.
const UNSEEN = /[\p{Cc}\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff]/gu;

const count = (n) => n.toLocaleString("en-US");
const counted = (n, thing) => `${count(n)} ${thing}${n === 1 ? "" : "s"}`;
const percent = (share) => `${Number((100 * share).toPrecision(10))}%`;

function visible(text) {
  return text.replace(UNSEEN, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

function named(text) {
  return html("bdi", {}, text ? visible(text) : html("i", {}, "(no name)"));
}

// To the decimal place of `unit`. A bound that leaves out zero is never shown as zero.
function rounded(value, unit) {
  const size = Math.abs(value);
  const place = Math.floor(Math.log10(unit > 0 ? unit : size / 1e5 || 1) + 1e-9);
  const digits = Math.min(16, Math.max(1, Math.floor(Math.log10(size)) - place + 1));
  const places = Math.max(0, -place);
  let text = size.toExponential(digits - 1);
  if (size === 0) text = "0";
  else if (size < 10 ** -places / 2) text = size.toPrecision(1);
  else if (size < 1e12 && size > 1e-6 && places <= 16) {
    text = size.toLocaleString("en-US", {
      minimumFractionDigits: places,
      maximumFractionDigits: places,
    });
  }
  return (value < 0 ? "−" : "") + text;
}

function inUnits(kind, value, unit) {
  if (kind !== "lift") return rounded(value, unit);
  return `${value > 0 ? "+" : ""}${rounded(100 * value, 100 * unit)}%`;
}

// The half-width has two digits, and the rest follow it.
function figures(kind, { estimate, lower, upper }) {
  const half = (upper - lower) / 2;
  const [middle, from, to, margin] = [estimate, lower, upper, half].map((value) =>
    inUnits(kind, value, half / 10),
  );
  return { estimate: middle, bounds: `${from} to ${to}`, margin: `±${margin.replace(/^\+/, "")}` };
}

function pValue(p) {
  if (p == null) return "–";
  return p < 0.001 ? "<0.001" : p.toFixed(p < 0.1 ? 3 : 2);
}

function side({ status, lower, upper }) {
  if (status !== "ok") return "withheld";
  return lower > 0 ? "above" : upper < 0 ? "below" : "across";
}

function ago(seconds) {
  const lengths = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const [unit, length] = lengths.find(([, length]) => seconds >= 2 * length) ?? [];
  return unit ? `${Math.floor(seconds / length)} ${unit} ago` : "just now";
}

// A time in UTC, as exactly as a span of so many seconds needs.
function moment(seconds, span) {
  const text = new Date(1000 * seconds).toISOString().replace("T", " ");
  if (!span) return `${text.slice(0, 19)} UTC`;
  return span > 43_200 ? text.slice(5, 16) : text.slice(11, span > 600 ? 16 : 19);
}

const STATUSES = new Map(
  Object.entries({
    ok: "Estimated",
    warming_up: "Warming up",
    too_few_rows: "Too little data",
    too_few_clusters: "Too few clusters",
    unidentified: "Cannot be told apart",
    separated: "Outcome has not varied",
    tied: "Too many ties",
    drifting: "Data are drifting",
    confounded: "Split has moved",
    diverged: "Fit has failed",
    split: "On several partitions",
    damaged: "State is damaged",
    no_baseline: "Baseline may be zero",
    unavailable: "Not available",
    is_reference: "Is the reference here",
    absent: "Lacks this name",
  }),
);
// Each has its words and its tone. The first that an experiment has speaks for all its metrics.
const VERDICTS = new Map([
  ["fail", ["Fails", "bad"]],
  ["no_data", ["No data", "warn"]],
  ["undecided", ["Undecided", "plain"]],
  ["pass", ["Passes", "good"]],
]);

const inWords = (status) => named(STATUSES.get(status) ?? status);
const units = (update) => (isMetric(update) ? "user" : "row");
const isMetric = (update) => "unassigned" in update;
const experimentOf = ({ key }) => key.slice(0, Math.max(0, key.lastIndexOf("/")));

// Green is kept for a gate that passes: an interval that can be used may well show harm.
function badge(status) {
  const tone = status === "ok" ? "plain" : "warn";
  return html("span", { class: `badge ${tone}`, title: visible(status) }, inWords(status));
}

function verdictBadge(verdict) {
  const [text, tone] = VERDICTS.get(verdict) ?? [verdict, "warn"];
  return html("span", { class: `badge verdict ${tone}` }, named(text));
}

// The lift beyond which a level is worse than its gate allows.
function marginOf({ worse, margin }) {
  return worse ? (worse === "higher" ? margin : -margin) : null;
}

function gateRule(update) {
  const limit = marginOf(update);
  if (limit == null) return null;
  const words = update.worse === "higher" ? "under" : "over";
  return `must be ${words} ${limit > 0 ? "+" : limit < 0 ? "−" : ""}${percent(Math.abs(limit))}`;
}

// Without case, accents or percent-encoding, as view/updates.py has it.
function folded(text) {
  const decoded = text.replace(/%(2F|25)/gi, decodeURIComponent);
  return decoded.toLowerCase().replaceAll("ß", "ss").normalize("NFKD").replace(/\p{M}/gu, "");
}

function advice(status, update) {
  if (update.status === status && update.advice) return visible(update.advice);
  if (Object.hasOwn(SETUP.advice, status)) return SETUP.advice[status];
  return "This page does not know that status. Do not act on it; a newer streamci may explain.";
}

function promise({ level, always_valid }) {
  return `${percent(level)}${always_valid ? " always-valid" : ""}`;
}

// The levels that a coefficient such as variant[B]:device[ios] is measured against.
function baseline(kind, name, { reference = {} }) {
  return Object.entries(kind === "contrasts" ? {} : reference)
    .filter(([category]) => `:${name}`.includes(`:${category}[`))
    .map(([, level]) => level);
}

function against(kind, name, update) {
  const levels = baseline(kind, name, update).map((level, i) => [i > 0 && ", ", named(level)]);
  return levels.length > 0 && ["against ", levels];
}
