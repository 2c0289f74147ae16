// From a book to the model and positions that /risk takes.
//
// /risk reads no CSV, and the dialects of spreadsheets are the server's to know. So this reads the plain form only. Any
// other cell goes on as text, for the server to refuse beside its field.

import { Problem } from "../api.js";
import { shapeOf, shapes } from "../editor/schema.js";
import { fromText, parseJson } from "../editor/text.js";

const CALENDAR = ["valuation_date", "day_count"];
const PRICING_ONLY = /^(seed|method(\..*)?|greeks|cache|diagnostics|rel_tol|abs_tol|paths|max_ms)$/;
const CELL = /(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r\n?|\n|$)/gy;

const refusal = (reason) => new Problem({ status: 422, detail: `Its risk cannot be shown: ${reason}.` });

export function asPositions({ bytes, isJson, options }, schema) {
  const text = new TextDecoder().decode(bytes);
  if (text.includes("\ufffd")) throw refusal("save the book as UTF-8");
  if (options.decimal_mark === "comma") throw refusal("save the book with decimal points");
  const trades = (isJson ? jsonTrades(text) : csvTrades(text, schema)).map((trade) => ({ ...options, ...trade }));
  const market = (trade) =>
    Object.fromEntries(["model", ...CALENDAR].filter((name) => trade[name]).map((name) => [name, trade[name]]));
  const markets = new Set(trades.map((trade) => JSON.stringify(market(trade))));
  if (markets.size !== 1) throw refusal(`risk needs one model for the whole book, and this has ${markets.size}`);
  return { ...market(trades[0]), positions: trades.map(({ id, product }) => ({ id, product })) };
}

function jsonTrades(text) {
  try {
    const { models, trades, ...defaults } = parseJson(text);
    return trades.map((trade) => ({
      ...defaults,
      ...trade,
      model: typeof trade.model === "string" ? models[trade.model] : trade.model,
    }));
  } catch {
    throw refusal("save the book as UTF-8, with a model for every trade");
  }
}

function csvTrades(text, schema) {
  const rows = csvRows(text).filter((cells) => cells.some(Boolean));
  const asNames = (cells) => cells.map((name) => name.toLowerCase().replace(/[\s-]+/g, "_"));
  const isHeader = (cells) => ["model", "product"].every((name) => asNames(cells).includes(name));
  const first = rows.findIndex(isHeader);
  if (first < 0) throw refusal("save the book as comma-separated UTF-8");
  const columns = asNames(rows[first]);
  const body = rows.slice(first).filter((cells) => !isHeader(cells));
  return body.map((cells) => csvTrade(Object.fromEntries(columns.map((name, at) => [name, cells[at] ?? ""])), schema));
}

function csvTrade({ model, product, ...cells }, schema) {
  const unions = { model: schema.properties.model, product: schema.properties.positions.items.properties.product };
  const trade = { model: { type: model.toLowerCase() }, product: { type: product.toLowerCase() } };
  const fieldOf = (part, name) => shapeOf(unions[part], trade[part])?.properties[name];
  for (const [column, cell] of Object.entries(cells)) {
    if (!cell || PRICING_ONLY.test(column)) continue;
    const name = column.replace(/^(model|product)\./, "");
    const part = !column.startsWith("product.") && fieldOf("model", name) ? "model" : "product";
    if (column === "id" || CALENDAR.includes(column)) trade[column] = cell;
    else trade[part][name] = cellValue(cell, fieldOf(part, name) ?? { type: "string" });
  }
  return trade;
}

function csvRows(text) {
  const rows = [[]];
  for (const [, quoted, bare, end] of text.matchAll(CELL)) {
    rows.at(-1).push((quoted?.replaceAll('""', '"') ?? bare).trim());
    if (end !== ",") rows.push([]);
  }
  return rows;
}

function cellValue(cell, field) {
  if (/^(true|false)$/i.test(cell)) return cell.toLowerCase() === "true";
  if (!/^[-\d.%|; ]+$/.test(cell)) return fromText(cell, field);
  const value = fromText(cell.replace(/ ?%/g, "e-2").replace(/[|;]/g, ", "), field);
  // In a schedule, 2 is a count, but 2.0 is a time.
  const isSchedule = ["integer", "array"].every((type) => shapes(field).some((shape) => shape.type === type));
  return isSchedule && !/^\d+$/.test(cell) ? [value].flat() : value;
}
