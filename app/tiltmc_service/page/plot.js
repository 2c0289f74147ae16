// Line plots on uPlot, which follow the theme and the size of their box.

import { element } from "./dom.js";
import { scientific, significant } from "./format.js";
import { colour } from "./theme.js";
import uPlot from "./vendor/uplot/uPlot.esm.js";

const paint = (name, alpha = 1) => `rgb(${colour(name).join(" ")} / ${alpha})`;
const font = (scale = 1) => `${11 * scale}px ${getComputedStyle(document.body).fontFamily}`;

/**
 * Returns a function that draws in `box`, or clears it when given nothing. It takes
 *   x, y:   {label, log, range}
 *   lines:  [{x, y, colour, width, dashed, dots, fill}], each with its own increasing x; `fill` is an opacity
 *   marks:  [{x or y, label, colour, dashed}], rules across the plot
 */
export function plotIn(box) {
  let chart, picture;

  function render() {
    chart?.destroy();
    chart = null;
    const lines = picture?.lines.filter((line) => line.x.length) ?? [];
    if (!lines.length || !box.clientWidth) return;
    const options = {
      width: box.clientWidth,
      height: box.clientHeight,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: scale(picture.x), y: scale(picture.y) },
      axes: [axis(picture.x, 26, 48), axis(picture.y, 46, 40)],
      series: [{}, ...lines.map(series)],
      hooks: { draw: [(drawn) => drawMarks(drawn, picture.marks ?? [])] },
    };
    chart = new uPlot(options, uPlot.join(lines.map((line) => [line.x, line.y])), box);
  }

  new ResizeObserver(render).observe(box);
  document.addEventListener("themechange", render);
  return (next) => {
    picture = next;
    render();
  };
}

/** A line's sample, for a legend. */
export function swatch(line) {
  const sample = element("span", { class: line.dashed ? "swatch dashed" : "swatch" });
  sample.style.color = `var(--${line.colour})`;
  return sample;
}

function scale({ log, range }) {
  const padded = (_, low, high) => [low / 2, high * 2];
  return { time: false, distr: log ? 3 : 1, ...(log && { range: padded }), ...(range && { range: () => range }) };
}

function axis({ label, log }, size, space) {
  const common = { label, labelSize: 18, labelFont: font(), font: font(), stroke: paint("muted"), size, gap: 4, space };
  const rules = { grid: { stroke: paint("grid"), width: 1 }, ticks: { show: false } };
  const ticks = log ? { splits: decades, filter: (_, splits) => splits } : {};
  return { ...common, ...rules, ...ticks, values: (_, splits) => splits.map((value) => tick(value, log, splits)) };
}

/** Powers of ten, and 2 and 5 times them where there are few. */
function decades(_chart, _axis, low, high) {
  const [first, last] = [Math.ceil(Math.log10(low) - 1e-9), Math.floor(Math.log10(high) + 1e-9)];
  const step = Math.ceil((last - first + 1) / 9) || 1;
  const powers = Array.from({ length: last - first + 2 }, (_, index) => first - 1 + index).filter(
    (power) => power % step === 0,
  );
  const ticks = powers.flatMap((power) =>
    (high < 400 * low ? [1, 2, 5] : [1]).map((digit) => Number(`${digit}e${power}`)),
  );
  return ticks.filter((value) => value >= low * 0.999 && value <= high * 1.001);
}

function tick(value, log, all) {
  if (log && value < 0.01) return scientific(value, 1);
  if (log ? value < 1e4 : all.every((each) => Math.abs(each) < 1e4)) return significant(value, 5);
  return value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 4 }).replace("-", "−");
}

function series(line) {
  const [stroke, width] = [paint(line.colour), line.width ?? 1.5];
  return {
    stroke,
    width,
    spanGaps: true,
    pxAlign: false,
    dash: line.dashed ? [4 * devicePixelRatio, 3 * devicePixelRatio] : undefined,
    fill: line.fill && paint(line.colour, line.fill),
    points: { show: Boolean(line.dots), size: 2 * width + 1, width: 0, fill: stroke },
  };
}

function drawMarks(chart, marks) {
  const { ctx: pen, bbox: box } = chart;
  const unit = uPlot.pxRatio;
  pen.save();
  Object.assign(pen, { font: font(unit), textBaseline: "bottom", lineJoin: "round" });
  const placed = marks.map((mark, index) => {
    const upright = "x" in mark;
    const x = upright ? chart.valToPos(mark.x, "x", true) : box.left;
    const y = upright ? box.top + (index + 1) * 16 * unit : chart.valToPos(mark.y, "y", true);
    Object.assign(pen, { strokeStyle: paint(mark.colour), lineWidth: unit });
    pen.setLineDash(mark.dashed ? [3 * unit, 3 * unit] : []);
    pen.beginPath();
    pen.moveTo(x, upright ? y - 14 * unit : y);
    pen.lineTo(upright ? x : box.left + box.width, upright ? box.top + box.height : y);
    pen.stroke();
    return { ...mark, x, y };
  });
  pen.setLineDash([]);
  for (const { x, y, label, colour: name } of placed) {
    const fits = x + pen.measureText(label).width + 6 * unit < box.left + box.width;
    const place = [label, x + (fits ? 5 : -5) * unit, y - 2 * unit];
    Object.assign(pen, {
      textAlign: fits ? "left" : "right",
      fillStyle: paint(name),
      strokeStyle: paint("card"),
      lineWidth: 4 * unit,
    });
    pen.strokeText(...place);
    pen.fillText(...place);
  }
  pen.restore();
}
