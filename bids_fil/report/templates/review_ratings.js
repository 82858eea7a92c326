// The ratings, which the browser keeps. Each is an item of its own, so that two tabs cannot undo each other.

const study = JSON.parse(document.getElementById("study").textContent);
const RATINGS = ["pass", "unsure", "fail"];
const PREFIX = "bids-fil rating ";
const byName = new Map(study.entries.map(entry => [entry.name.toLowerCase(), entry]));

const ratings = {
  rows: new Map(), // by entry, and then by rater and label map
  kept: true, // false once the browser has refused to store something

  stored(key, value) {
    try {
      if (value === undefined) return localStorage.getItem(key);
      value === null ? localStorage.removeItem(key) : localStorage.setItem(key, value);
    } catch {
      this.kept = false;
    }
  },

  // Takes up an item of the browser's, if it is about this study.
  recall(key) {
    const row = key?.startsWith(PREFIX) && JSON.parse(this.stored(key));
    const entry = row && byName.get(row.labelling.toLowerCase());
    if (entry && entry.scan === row.scan) this.of(entry).set(this.key(row), row);
  },

  key: row => JSON.stringify([row.rater.toLowerCase(), row.label_map]),

  of(entry) {
    return this.rows.get(entry) ?? this.rows.set(entry, new Map()).get(entry);
  },

  // A rater's row for the present map, which may be blank.
  get(entry, rater) {
    const own = { labelling: entry.name, label_map: entry.label_map, scan: entry.scan, rater };
    return this.of(entry).get(this.key(own)) ?? { rating: "", reason: "", regions: "", note: "", time: "", saved: true, ...own };
  },

  put(row) {
    this.of(byName.get(row.labelling.toLowerCase())).set(this.key(row), row);
    this.stored(`${PREFIX}${row.scan} ${row.labelling} ${this.key(row)}`, JSON.stringify(row));
  },

  // A rater's latest rating of an earlier map, unless they have rated the present one.
  stale(entry, rater) {
    const rated = [...this.of(entry).values()].filter(row => row.rating && row.rater.toLowerCase() === rater.toLowerCase());
    return this.get(entry, rater).rating ? undefined : rated.sort((a, b) => a.time.localeCompare(b.time)).at(-1);
  },

  all() {
    return [...this.rows.values()].flatMap(rows => [...rows.values()]);
  },

  raters() {
    return [...new Set(this.all().filter(row => row.rating).map(row => row.rater))];
  },

  toSave() {
    const holds = row => row.rating || row.reason || row.note || row.regions;
    const entry = row => byName.get(row.labelling.toLowerCase());
    return this.all()
      .filter(row => holds(row) && (row.label_map === entry(row).label_map || this.stale(entry(row), row.rater) === row))
      .sort((a, b) => a.labelling.localeCompare(b.labelling, "en", { numeric: true }) || a.rater.localeCompare(b.rater));
  },

  // Takes all of a file's rows or none. Returns how many lost to a later row of the browser's.
  merge(rows) {
    const checked = rows.flatMap(row => {
      const name = row.labelling.toLowerCase(), rating = row.rating.toLowerCase().replace(/^unrated$/, "");
      const fitting = byName.has(name) ? [byName.get(name)] : study.entries.filter(entry => entry.name.toLowerCase().startsWith(name + "_"));
      const failsAll = rating === "fail" && !row.label_map; // of a person or a session
      if (!fitting.length || (fitting.length > 1 && !failsAll)) throw new Error(`“${row.labelling}” matches ${fitting.length ? "several labellings" : "no labelling"} on this page.`);
      if (rating && !RATINGS.includes(rating)) throw new Error(`the rating “${row.rating}” of ${row.labelling} is unknown. Write pass, unsure or fail.`);
      return fitting.map(entry => ({ ...row, rating, labelling: entry.name, scan: entry.scan, label_map: row.label_map.toLowerCase() || entry.label_map, saved: true }));
    });
    let older = 0;
    for (const row of checked) {
      const own = this.of(byName.get(row.labelling.toLowerCase())).get(this.key(row));
      if (own && COLUMNS.every(key => own[key] === row[key])) continue;
      // A spreadsheet leaves the time of a row that is edited in it, so the file wins a tie.
      const later = own && (/^\d{4}-/.test(row.time) ? Date.parse(own.time) > Date.parse(row.time) : !own.saved);
      later ? older++ : this.put(row);
    }
    return older;
  },
};

try {
  Object.keys(localStorage).forEach(key => ratings.recall(key));
} catch {
  ratings.kept = false;
}
