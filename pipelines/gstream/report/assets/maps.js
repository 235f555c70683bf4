// Charts of cells: the window's distances, and before, after and difference on a grid.
import { chart, extent } from "./chart.js";
import { html, svg } from "./dom.js";
import { signed, toldApart, when } from "./format.js";
import { describeColumn } from "./series.js";
import { fromBase64 } from "./source.js";

// From alike to unlike, ever lighter, so that it reads without colour too.
const DISTANCE_COLOURS = [[22, 32, 84], [37, 99, 175], [72, 170, 178], [178, 220, 160], [253, 246, 196]];

function distanceColour(shade) {
  const place = (shade / 256) * (DISTANCE_COLOURS.length - 1);
  const [from, to] = DISTANCE_COLOURS.slice(Math.floor(place));
  return from.map((level, channel) => level + (to[channel] - level) * (place % 1));
}

const colourKey = (low, colours, high) =>
  html("p", { class: "key" }, low, html("i", { style: { background: `linear-gradient(to right, ${colours.join()})` } }), high);

export function distanceMap({ times, split, shades }) {
  const [size, levels] = [times.length, fromBase64(shades)];
  const canvas = html("canvas", { width: size, height: size });
  const pixels = Uint8ClampedArray.from([...levels].flatMap((shade) => [...distanceColour(shade), 255]));
  canvas.getContext("2d").putImageData(new ImageData(pixels, size), 0, 0);
  const href = canvas.toDataURL();
  const drawn = chart("Distances between observations", (side) => {
    const cell = side / size;
    const marks = [
      svg("image", { href, width: side, height: side }),
      ["split under", "split"].map((name) => svg("path", { class: name, d: `M${split * cell},0V${side}M0,${split * cell}H${side}` })),
      svg("text", { x: 0, y: side + 15 }, when(times[0])),
      svg("text", { x: side, y: side + 15, "text-anchor": "end" }, when(times.at(-1))),
    ];
    const spots = [...levels].map((shade, i) => {
      const [row, column] = [Math.floor(i / size), i % size];
      const text = () => `${when(times[row])} and ${when(times[column])}: ${Math.round(shade / 2.55)}% of the way from alike to unlike`;
      return { x: column * cell, y: row * cell, width: cell, height: cell, text };
    });
    return { height: side + 20, marks, spots };
  }, { across: size, help: "Each observation against every other. A real change shows as blocks that part at the dashes." });
  drawn.firstChild.after(colourKey("alike", DISTANCE_COLOURS.map((colour) => `rgb(${colour.join(" ")})`), "unlike"));
  return html("div", { class: "distances" }, drawn);
}

// Ink by the square root, so that one busy cell does not wash out all the others. The key bends with it.
const ink = Math.sqrt;
const ramp = (colour) => [0, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8, 1].map((share) =>
  `color-mix(in srgb, var(${colour}) ${100 * ink(share)}%, var(--ground))`);

// `cells` have a column, a row counted from the top, and means. `shape` is a cell's height over its width.
// `surround(box)` labels the edges, in the margin that it is given. The `outlined` cells are the drivers.
export function beforeAndAfterMaps(cells, { columns, rows, shape = 1, margin = {}, surround = () => [], outlined, fromZero = true }) {
  const means = cells.flatMap((cell) => [cell.before, cell.after]);
  const [low, high] = extent(fromZero ? [0, ...means] : means);
  const [lowText, highText] = toldApart(low, high);
  const reach = Math.max(0, ...cells.map((cell) => Math.abs(cell.after - cell.before))) || 1;
  const { left = 0, bottom = 0 } = margin;
  const inOrder = cells.toSorted((a, b) => a.row - b.row || a.column - b.column);

  const panel = (title, paint, key) => {
    const drawn = chart(title, (available) => {
      const height = Math.max(60, Math.min(330, ((available - left) / columns) * rows * shape));
      const width = Math.max(60, Math.min(available - left, (height / rows / shape) * columns));
      const box = { x: Math.max(left, (available - width) / 2), y: 1, width: width - 1, height };
      const [across, down] = [box.width / columns, box.height / rows];
      const spots = inOrder.map((cell) => ({
        x: box.x + cell.column * across, y: box.y + cell.row * down, width: Math.max(across, 2), height: Math.max(down, 2),
        text: () => describeColumn(cell),
      }));
      const square = (i, attributes) => svg("rect", { ...spots[i], text: null, ...attributes });
      const marks = [
        svg("rect", { class: "ground", ...box }),
        inOrder.map((cell, i) => square(i, paint(cell))),
        title === "Difference" && inOrder.map((cell, i) => outlined.has(cell.name) && square(i, { class: "outline" })),
        surround(box),
      ];
      return { height: height + bottom + 2, marks, spots };
    });
    drawn.firstChild.after(key);
    return html("div", {}, html("h3", {}, title), drawn);
  };
  const level = (title, side) =>
    panel(title, (cell) => ({ class: "level", "fill-opacity": ink((cell[side] - low) / (high - low || 1)) }),
      colourKey(lowText, ramp("--level"), highText));
  const difference = panel("Difference",
    ({ before, after }) => ({ class: after > before ? "rise" : "fall", "fill-opacity": ink(Math.abs(after - before) / reach) }),
    colourKey(signed(-reach), [...ramp("--fall").reverse(), ...ramp("--rise").slice(1)], signed(reach)));
  return html("div", { class: "maps" }, level("Before", "before"), level("After", "after"), difference);
}
