"use strict";
// The ratings file. app/inputs/ratings.py reads the same.

const COLUMNS = ["labelling", "rating", "reason", "regions", "note", "rater", "time", "label_map"];
const FORMULA = /^'*[=+\-@]/; // a spreadsheet would run it, so it gets one more apostrophe
const BLANK = /^(|n\/a|na|#n\/a|nan)$/i;

function tableText(rows) {
  const cell = value => {
    const text = value.replace(/\s+/g, " ").trim().replace(FORMULA, "'$&") || "n/a";
    return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
  };
  return [COLUMNS, ...rows.map(row => COLUMNS.map(key => cell(row[key])))].map(cells => cells.join("\t") + "\n").join("");
}

// Spreadsheets save UTF-8, UTF-16 or, on Windows, its code page.
function decoded(bytes) {
  const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

function splitTable(text, delimiter) {
  const cell = new RegExp(` *(?:"((?:[^"]|"")*)" *|([^${delimiter}\\n]*))(${delimiter}|\\n)`, "gy");
  const lines = [[]];
  for (const [, quoted, bare, end] of (text.normalize().replace(/\r+\n?/g, "\n") + "\n").matchAll(cell)) {
    const value = (quoted?.replaceAll('""', '"') ?? bare).trim();
    lines.at(-1).push(value.startsWith("'") && FORMULA.test(value) ? value.slice(1) : value);
    if (end === "\n") lines.push([]);
  }
  return lines.filter(cells => cells.some(Boolean));
}

// Returns objects with a text for each of COLUMNS.
function parseTable(text) {
  for (const delimiter of "\t;,") {
    const lines = splitTable(text, delimiter);
    const keys = cells => cells.map(cell => cell.toLowerCase().replace(" ", "_").replace("labeling", "labelling"));
    const start = lines.findIndex(cells => keys(cells).includes("rating") && keys(cells).some(key => ["labelling", "participant_id"].includes(key)));
    if (start < 0) continue;
    const header = keys(lines[start]);
    return lines.slice(start + 1).map(cells => {
      const cell = key => (cells[header.indexOf(key)] ?? "").replace(BLANK, "");
      const entity = (key, prefix) => cell(key) && prefix + cell(key).replace(new RegExp(`^${prefix}`, "i"), "");
      const labelling = cell("labelling") || [entity("participant_id", "sub-"), entity("session_id", "ses-")].filter(Boolean).join("_");
      return { ...Object.fromEntries(COLUMNS.map(key => [key, cell(key)])), labelling };
    });
  }
  throw new Error("expected tab-separated text with the columns labelling and rating.");
}
