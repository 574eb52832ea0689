// Which view the address names, keeping it fresh, and moving about in it.

const VIEWS = new Map([
  ["keys", keysView],
  ["key", keyView],
  ["experiment", experimentView],
  ["compare", compareView],
]);
const main = document.querySelector("main");
let turn = 0; // Only the latest request may draw.
let timer;
let drawn; // This has the query that the page shows, its answer, and when that came.
let wish; // A key that was pressed while the list was out of date is to "focus" or "open" a row.

function currentQuery() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

const viewOf = ({ view }) => (VIEWS.has(view) ? view : "keys");
const subjectOf = (query) => JSON.stringify([viewOf(query), query.key, query.kind, query.name]);
const rowLinks = () => [...main.querySelectorAll("tbody tr:not(.gone) .name > a")];

function draw(query, answer) {
  const { title, content } = answer.mistake
    ? { title: "Bad link", content: [back(), empty(`This link is not valid. ${answer.mistake}`)] }
    : VIEWS.get(viewOf(query))(query, answer);
  const isNew = drawn && subjectOf(query) !== subjectOf(drawn.query);
  const hasTurned = drawn && query.page !== drawn.query.page;
  if (isNew) main.replaceChildren();
  show(main, content);
  document.title = `${visible(title)} · streamci`;
  if (isNew || (hasTurned && document.activeElement.closest(".pager"))) {
    main.focus({ preventScroll: true });
  }
  if (isNew || hasTurned) {
    const { scroll = 0, href } = history.state ?? {}; // The reader left this view from there.
    rowLinks().find((each) => each.href === href)?.focus({ preventScroll: true });
    scrollTo(0, scroll);
  }
}

// The last answer stays, but its times go on growing older.
function drawWithoutAnswer(query) {
  const { answer = {}, at } = drawn ?? {};
  const waited = (performance.now() - at) / 1000;
  const { now, age } = answer.health ?? {};
  const health = { ...answer.health, state: "lost", now: now + waited, age: age && age + waited };
  if (drawn && subjectOf(query) === subjectOf(drawn.query)) {
    draw({ ...drawn.query, find: query.find }, { ...answer, health });
  } else main.replaceChildren();
  showHealth(health);
}

async function refresh() {
  clearTimeout(timer);
  const [mine, began, query, { hash }] = [++turn, performance.now(), currentQuery(), location];
  const answer = await ask(viewOf(query), query).catch(() => null);
  if (mine !== turn) return;
  try {
    if (answer) {
      draw(query, answer);
      drawn = { query, hash, answer, at: performance.now() };
      if (answer.health) showHealth(answer.health);
      if (wish) rowLinks()[0]?.[wish === "open" ? "click" : "focus"]();
    } else drawWithoutAnswer(query);
  } catch (error) {
    show(main, back(), empty(`This view could not be drawn: ${error}`));
  }
  wish = null;
  // A slow answer earns a longer pause, which leaves the server time to read Kafka.
  const pause = Math.min(5000, Math.max(1000, 3 * (performance.now() - began)));
  if (!SETUP.file && !document.hidden) timer = setTimeout(refresh, pause);
}

function leaveTheSearch(how) {
  if (drawn?.hash !== location.hash) wish = how;
  else rowLinks()[0]?.[how === "open" ? "click" : "focus"]();
}

function moveAmongRows(step) {
  const links = [...main.querySelectorAll("tbody .name > a")];
  const at = links.indexOf(document.activeElement) + step;
  (at < 0 ? document.getElementById("find") : links[at])?.focus();
}

main.addEventListener("input", ({ target: { name, value } }) => {
  history.replaceState(null, "", address({ ...currentQuery(), [name]: value || null, page: null }));
  clearTimeout(timer);
  turn++;
  timer = setTimeout(refresh, 80); // one request for a burst of typing
});

main.addEventListener("click", ({ target }) => {
  history.replaceState({ scroll: scrollY, href: target.closest("a")?.href }, "");
});

addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey || target.matches("select")) return;
  const find = document.getElementById("find");
  if (key === "/" && find && target !== find) find.focus();
  else if (key === "Enter" && target === find) leaveTheSearch("open");
  else if (key === "ArrowDown" && target === find) leaveTheSearch("focus");
  else if (key === "ArrowDown" && target.matches("tbody a")) moveAmongRows(1);
  else if (key === "ArrowUp" && target.matches("tbody a")) moveAmongRows(-1);
  else return;
  event.preventDefault();
});

addEventListener("hashchange", () => {
  document.getElementById("find")?.blur(); // or it would keep its text after Back
  refresh();
});

history.scrollRestoration = "manual";
if (SETUP.file) {
  const { title, about, notes } = SETUP.file;
  show(document.getElementById("source"), named(title));
  show(document.getElementById("notices"), notices([about.join(" ")], "plain"), notices(notes));
} else {
  document.addEventListener("visibilitychange", () => {
    if (!document.hidden) refresh();
    else if (drawn?.answer.health) showHealth(drawn.answer.health);
  });
}
refresh();
