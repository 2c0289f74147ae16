// From a book to the model and positions that /risk takes.
//
// /risk reads no CSV, and the dialects of spreadsheets are the server's to know. So this reads the plain form only. Any
// other cell goes on as text, for the server to refuse beside its field.

import { Problem } from "../api.js";
import { shapeOf } from "../editor/schema.js";
import { fromText, parseJson } from "../editor/text.js";

const CALENDAR = ["valuation_date", "day_count"];
const PRICING_ONLY = /^(seed|method(\..*)?|greeks|cache|diagnostics|rel_tol|abs_tol|paths|max_ms)$/;
const CELL = /(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r\n?|\n|$)/gy;

const refusal = (reason) => new Problem({ status: 422, detail: `Its risk cannot be shown: ${reason}.` });

export function asPositions({ bytes, isJson, options }, schema) {
  const text = new TextDecoder().decode(bytes);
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
  const columns = rows[0].map((name) => name.toLowerCase().replace(/[ -]+/g, "_"));
  if (!columns.includes("model") || !columns.includes("product")) {
    throw refusal("save the book as comma-separated UTF-8, with its header on the first line");
  }
  const unions = { model: schema.properties.model, product: schema.properties.positions.items.properties.product };
  return rows.slice(1).map((cells) => {
    const { model, product, ...fields } = Object.fromEntries(columns.map((name, index) => [name, cells[index] ?? ""]));
    const trade = { model: { type: model.toLowerCase() }, product: { type: product.toLowerCase() } };
    const fieldOf = (part, name) => shapeOf(unions[part], trade[part])?.properties[name];
    for (const [column, cell] of Object.entries(fields).filter(
      ([name, filled]) => filled && !PRICING_ONLY.test(name),
    )) {
      const name = column.replace(/^(model|product)\./, "");
      const part = !column.startsWith("product.") && fieldOf("model", name) ? "model" : "product";
      if (column === "id" || CALENDAR.includes(column)) trade[column] = cell;
      else trade[part][name] = cellValue(cell, fieldOf(part, name) ?? { type: "string" });
    }
    return trade;
  });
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
  const isNumbers = /^[-\d.%|; ]+$/.test(cell);
  return fromText(isNumbers ? cell.replaceAll("%", "e-2").replace(/[|;]/g, ", ") : cell, field);
}
