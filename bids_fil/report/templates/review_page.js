// What the page shows, and its keys. Text from files only ever becomes text nodes.

const REASONS = ["motion", "noise or artefact", "field of view", "lesion", "wrong labels", "intracranial outline"];
const SHEET = 60; // thumbnails at a time
const AHEAD = 2; // pictures that are loaded before they are needed
const RATER = "bids-fil rater", GIVEN = "bids-fil given ";
const { entries } = study;
const $ = id => document.getElementById(id);
const state = { at: 0, sheet: false, outlines: true, rater: ratings.stored(RATER) ?? "", undo: [] };
const pictures = new Map(); // by entry: the two images of those that are shown or come next

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const chip = (text, pressed, onclick, ...more) => make("button", { ariaPressed: String(pressed), onclick }, ...more, text);
const rowOf = (entry = entries[state.at]) => ratings.get(entry, state.rater);
const listed = text => text.split(";").map(item => item.trim()).filter(Boolean);
const now = () => new Date().toISOString();

function say(text, mark = "") {
  Object.assign($("message"), { textContent: text, className: mark });
}

function passesFilter(entry) {
  const show = $("show").value;
  return show === "all" || (show === "flagged" ? entry.flags.length > 0 : (rowOf(entry).rating || "unrated") === show);
}

// The places of the entries that are shown. The current one stays, whatever the filter says.
function shown() {
  return entries.flatMap((entry, n) => (n === state.at || passesFilter(entry) ? [n] : []));
}

function go(at) {
  state.at = at;
  $("part").value = "";
  history.replaceState(null, "", `#${encodeURIComponent(entries[at].name)}`);
  draw();
}

function step(by) {
  const places = shown();
  go(places[Math.max(0, Math.min(places.length - 1, places.indexOf(state.at) + by))]);
}

function change(fields, undoable = true) {
  if (undoable) state.undo.push([state.at, rowOf()]);
  ratings.put({ ...rowOf(), ...fields, time: now(), saved: false });
}

function toggle(column, item) {
  const items = listed(rowOf()[column]);
  change({ [column]: (items.includes(item) ? items.filter(other => other !== item) : [...items, item]).join("; ") });
  draw();
}

function rate(rating) {
  change({ rating });
  const { labelling, reason } = rowOf(), left = entries.findIndex(entry => !rowOf(entry).rating);
  const next = shown().find(n => n > state.at), hint = rating !== "pass" && !reason ? ` R or 1 to ${REASONS.length} adds its reason.` : "";
  const end = left < 0 ? " All are rated: S saves them." : next === undefined ? " That was the last one shown." : "";
  say(`${labelling}: ${rating}${reason && `, ${reason}`}.${hint}${end}`, rating);
  const unexplained = hint ? state.at : undefined;
  go(next ?? state.at);
  state.unexplained = unexplained;
}

function undo() {
  if (!state.undo.length) return say("There is nothing to undo.");
  const [at, row] = state.undo.pop();
  ratings.put({ ...row, time: now(), saved: false });
  say(`${row.labelling}: undone.`);
  go(at);
}

function save() {
  const open = entries.findIndex(entry => rowOf(entry).regions && !rowOf(entry).rating);
  const rows = ratings.toSave(), name = state.rater.replace(/[^\p{L}\p{N}]+/gu, "");
  const link = make("a", { href: URL.createObjectURL(new Blob([tableText(rows)])), download: `ratings${name && `_${name}`}.tsv` });
  link.click();
  ratings.all().filter(row => !row.saved).forEach(row => ratings.put({ ...row, saved: true }));
  say(`Saved ${rows.length} rows. Give ${link.download} to the group level with --ratings.`);
  if (open >= 0) say(`Saved, but ${entries[open].name} names regions and has no rating. Rate it, and save again.`, "fail");
  go(open < 0 ? state.at : open);
}

async function load() {
  const reports = [];
  let mark = "";
  for (const file of [...$("file").files]) {
    try {
      const rows = parseTable(decoded(new Uint8Array(await file.arrayBuffer()))), older = ratings.merge(rows);
      const others = [...new Set(rows.map(row => row.rater))].filter(rater => rater.toLowerCase() !== state.rater.toLowerCase());
      reports.push(`Loaded ${rows.length - older} rows of ${file.name}.`, older ? `${older} more are older than the ratings here.` : "");
      if (others.length && !adoptOnlyRater()) reports.push(`To see those of ${others.map(one => one || "(no name)").join(", ")}, enter that as the rater.`);
    } catch (error) {
      reports.push(`${file.name} was not loaded: ${error.message}`);
      mark = "fail";
    }
  }
  $("file").value = "";
  say(reports.join(" "), mark);
  draw();
}

function adoptOnlyRater() {
  const raters = ratings.raters();
  if (state.rater || raters.length !== 1) return false;
  state.rater = raters[0];
  return true;
}

// Ratings that have no rater's name take the first that is given. Another name is another rater.
function rename() {
  const rater = $("rater").value.trim();
  for (const entry of state.rater || !rater ? [] : entries) {
    const row = rowOf(entry);
    if (!row.time && !row.rating || ratings.get(entry, rater).rating) continue;
    ratings.put({ ...row, rater, saved: false });
    ratings.put({ ...row, rating: "", reason: "", regions: "", note: "", time: now(), saved: true });
  }
  if (state.rater && ratings.raters().includes(state.rater)) say(`The ratings of ${state.rater} are kept under that name.`);
  Object.assign(state, { rater, undo: [] });
  ratings.stored(RATER, rater);
  draw();
}

function thumbnail(n) {
  const entry = entries[n], { rating } = rowOf(entry);
  const open = () => { state.sheet = false; go(n); };
  return make(
    "button", { className: `thumbnail ${rating} ${n === state.at ? "current" : ""}`, title: entry.flags.join("\n"), onclick: open },
    entry.picture ? make("img", { src: `${entry.picture}#thumbnail`, alt: "", loading: "lazy" }) : "",
    `${entry.flags.length ? "⚠ " : ""}${entry.name} `, make("b", {}, rating),
  );
}

function drawSheet(places) {
  const first = Math.floor(places.indexOf(state.at) / SHEET) * SHEET, last = Math.min(first + SHEET, places.length);
  const turn = (text, to) => make("button", { onclick: () => go(places[to]), disabled: !(to in places) }, text);
  const nav = make("nav", {}, turn("Page Up", first - SHEET), ` ${first + 1} to ${last} of ${places.length} `, turn("Page Down", last));
  $("sheet").replaceChildren(...places.slice(first, last).map(thumbnail), nav);
  $("sheet").querySelector(".current").scrollIntoView({ block: "nearest" });
}

function drawLarge(places) {
  const here = places.indexOf(state.at), entry = entries[state.at];
  const near = places.slice(Math.max(here - 1, 0), here + 1 + AHEAD).map(n => entries[n]).filter(one => one.picture);
  for (const one of pictures.keys()) if (!near.includes(one)) pictures.delete(one);
  for (const one of near) {
    if (!pictures.has(one)) pictures.set(one, ["#plain", ""].map(layer => make("img", { src: one.picture + layer, alt: `Slices of ${one.name}` })));
    pictures.get(one).forEach((image, outlined) => image.classList.toggle("waiting", one !== entry || state.outlines !== Boolean(outlined)));
  }
  $("large").replaceChildren(...[...pictures.values()].flat(), entry.picture ? "" : "There is no picture of this labelling.");
}

function drawMatches() {
  const words = $("part").value.toLowerCase().split(/[\s_]+/).filter(Boolean);
  const fitting = words.length ? study.parts.filter(name => words.every(word => name.toLowerCase().includes(word))) : [];
  const choose = name => () => { $("part").value = ""; toggle("regions", name); };
  $("matches").replaceChildren(...fitting.sort((a, b) => a.length - b.length).slice(0, 6).map(name => chip(name, false, choose(name))));
  if (words.length && !fitting.length) $("matches").append("No region or lobe has such a name.");
}

function drawSide(places) {
  const entry = entries[state.at], row = rowOf(), stale = ratings.stale(entry, state.rater), regions = listed(row.regions);
  $("name").textContent = entry.name;
  entry.page ? ($("name").href = entry.page) : $("name").removeAttribute("href");
  $("place").textContent = `${places.indexOf(state.at) + 1} of ${places.length}, ${row.rating || "unrated"}`;
  const flags = [...(stale ? [`Your rating, ${stale.rating}, is stale: the label map has changed since.`] : []), ...entry.flags];
  $("flags").replaceChildren(...flags.map(text =>
    make("li", { title: text, onclick: event => event.currentTarget.classList.toggle("whole") }, make("span", {}, text))));
  $("facts").textContent = entry.facts.join(" ");
  const marks = name => chip(name, regions.includes(name), () => toggle("regions", name));
  const all = chip(" leave out all doubtful regions", false, ACTIONS.doubtful, make("kbd", {}, "D"));
  $("doubtful").replaceChildren(...(entry.doubtful.length ? [all] : []), ...entry.doubtful.map(marks));
  $("regions").replaceChildren(...regions.filter(name => !entry.doubtful.includes(name)).map(marks));
  $("reasons").replaceChildren(...REASONS.map((text, n) =>
    chip(` ${text}`, listed(row.reason).includes(text), () => toggle("reason", text), make("kbd", {}, n + 1))));
  const sessions = entries.flatMap((one, n) => (one.subject === entry.subject ? [n] : []));
  $("sessions").replaceChildren(...(sessions.length > 1 ? sessions.map(thumbnail) : []));
  for (const column of ["reason", "note"]) $(column).value = row[column];
  for (const button of document.querySelectorAll(".row button[class]")) button.ariaPressed = String(button.className === row.rating);
  drawMatches();
}

function drawHeader() {
  const counts = RATINGS.map(rating => entries.filter(entry => rowOf(entry).rating === rating).length);
  const flagged = entries.filter(entry => entry.flags.length && !rowOf(entry).rating).length;
  const unsaved = ratings.all().filter(row => !row.saved).length;
  $("counts").textContent = `${counts[0] + counts[1] + counts[2]} of ${entries.length} rated: ${counts.map((n, i) => `${n} ${RATINGS[i]}`).join(", ")}. Flagged and unrated: ${flagged}.`;
  $("unsaved").textContent = unsaved ? ` ${unsaved} new` : "";
  $("rater").value = state.rater;
  $("raters").replaceChildren(...ratings.raters().map(value => make("option", { value })));
  $("other-view").textContent = state.sheet ? "Large" : "Sheet";
  if (!ratings.kept) say("This browser keeps nothing when the tab is closed. Save your ratings before then.", "fail");
}

function draw() {
  const places = shown();
  state.unexplained = undefined;
  $("sheet").hidden = !state.sheet;
  $("large").hidden = state.sheet;
  (state.sheet ? drawSheet : drawLarge)(places);
  drawSide(places);
  drawHeader();
}

function filter() {
  const fitting = entries.flatMap((entry, n) => (passesFilter(entry) ? [n] : []));
  if (!fitting.length) say(`No labelling is ${$("show").value}.`);
  go(fitting.find(n => n >= state.at) ?? fitting[0] ?? state.at);
}

// Right after a rating without a reason, a reason is meant for that labelling.
function explain() {
  state.resume = state.unexplained === undefined ? undefined : state.at;
  go(state.unexplained ?? state.at);
  $("reason").focus();
}

function giveReason(text) {
  const { at, unexplained } = state;
  if (unexplained === undefined) return toggle("reason", text);
  state.at = unexplained;
  toggle("reason", text);
  const { labelling, rating, reason } = rowOf();
  say(`${labelling}: ${rating}, ${reason || "without a reason"}.`, rating);
  go(at);
  state.unexplained = unexplained;
}

const columns = () => (state.sheet ? getComputedStyle($("sheet")).gridTemplateColumns.split(" ").length : 1);
const ACTIONS = {
  ...Object.fromEntries(RATINGS.map(rating => [rating, () => rate(rating)])),
  undo, save, explain,
  load: () => $("file").click(),
  clear() { change({ rating: "", reason: "", regions: "", note: "" }); draw(); },
  doubtful() { change({ regions: [...new Set([...listed(rowOf().regions), ...entries[state.at].doubtful])].join("; ") }); draw(); },
  next: () => step(1),
  previous: () => step(-1),
  outlines() { state.outlines = !state.outlines; draw(); },
  sheet() { state.sheet = !state.sheet; draw(); },
  unrated() { $("show").value = $("show").value === "unrated" ? "all" : "unrated"; filter(); },
};
const KEYS = {
  p: ACTIONS.pass, u: ACTIONS.unsure, f: ACTIONS.fail, z: undo, Delete: ACTIONS.clear,
  r: explain, n: () => $("note").focus(), a: () => $("part").focus(), d: ACTIONS.doubtful,
  ...Object.fromEntries(REASONS.map((text, n) => [n + 1, () => giveReason(text)])),
  o: ACTIONS.outlines, g: ACTIONS.sheet, h: ACTIONS.unrated, s: save, l: ACTIONS.load,
};
const MOVES = {
  ArrowRight: () => 1, ArrowLeft: () => -1, ArrowDown: columns, ArrowUp: () => -columns(),
  PageDown: () => SHEET, PageUp: () => -SHEET, End: () => entries.length, Home: () => -entries.length,
};

function onKeyInField(event) {
  const { target, key } = event, resume = state.resume;
  if (key !== "Enter" && key !== "Escape") return;
  if (target.id === "part" && key === "Enter" && target.value) {
    const best = $("matches").querySelector("button");
    if (!best) return;
    best.click();
  }
  target.blur();
  if (target.id === "reason" && resume !== undefined) go(resume);
}

addEventListener("keydown", event => {
  if (event.target.matches("input")) return onKeyInField(event);
  const key = event.key.length > 1 ? event.key : event.key.toLowerCase();
  if (event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z" && key !== "s")) return;
  if (key in MOVES) step(MOVES[key]());
  else if (key === "Enter" && state.sheet && event.target === document.body) ACTIONS.sheet();
  else if (!(key in KEYS)) return;
  else if (!event.repeat) KEYS[key](); // a key that is held down must not rate scans that nobody has seen
  event.preventDefault();
});
addEventListener("click", event => ACTIONS[event.target.closest("[data-do]")?.dataset.do]?.());
addEventListener("storage", event => { ratings.recall(event.key); drawHeader(); });
addEventListener("beforeunload", event => ratings.kept || ratings.all().every(row => row.saved) || event.preventDefault());
addEventListener("hashchange", start);
for (const column of ["reason", "note"]) {
  $(column).onfocus = () => (state.typing = false);
  $(column).oninput = () => { change({ [column]: $(column).value }, !state.typing); state.typing = true; drawHeader(); };
}
$("reason").onblur = () => (state.resume = undefined);
$("part").oninput = drawMatches;
$("rater").onchange = rename;
$("file").onchange = load;
$("show").onchange = () => { $("show").blur(); filter(); };
$("large").onclick = event => {
  const box = $("large").getBoundingClientRect(), tile = box.width / 4;
  const [column, row] = [event.clientX - box.left, event.clientY - box.top].map(at => Math.floor(at / tile));
  $("large").style.setProperty("--towards", `${(100 * column) / 3}% ${50 * row}%`);
  $("large").classList.toggle("zoomed");
};

function start() {
  const named = entries.findIndex(entry => `#${encodeURIComponent(entry.name)}` === location.hash);
  go(named >= 0 ? named : Math.max(entries.findIndex(entry => !rowOf(entry).rating), 0));
}

// The rows of --ratings are taken once, or each reload would undo what was changed since.
if (ratings.stored(GIVEN + study.given) !== "taken") ratings.merge(study.ratings);
if (ratings.kept && study.ratings.length) ratings.stored(GIVEN + study.given, "taken");
adoptOnlyRater();
start();
