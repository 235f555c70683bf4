// A table that sorts and pages. Only one page of rows is ever in the document.
import { html } from "./dom.js";
import { whole } from "./format.js";

const PAGE_ROWS = 25;
const inNaturalOrder = new Intl.Collator("en", { numeric: true }).compare;

// A column has a name, a title, cell(row), and perhaps sortBy(row). `sort` is a column's name, with "-"
// before it for largest first. `change({sort, page})` is called when the reader asks for another.
export function sortedTable({ label, columns, rows, sort, page, change, link, rowClass = () => null }) {
  const descending = sort.startsWith("-");
  const sorted = columns.find((column) => column.sortBy && column.name === sort.replace(/^-/, ""));
  const order = (a, b) => (descending ? -1 : 1) * (typeof a === "string" ? inNaturalOrder(a, b) : a - b);
  const ordered = sorted ? rows.toSorted((a, b) => order(sorted.sortBy(a), sorted.sortBy(b))) : rows;
  const pages = Math.ceil(rows.length / PAGE_ROWS);
  const current = Math.max(1, Math.min(pages, page));
  const first = (current - 1) * PAGE_ROWS;
  const shown = ordered.slice(first, first + PAGE_ROWS);

  function head(column) {
    const direction = column === sorted && (descending ? "descending" : "ascending");
    const largestFirst = column === sorted ? !descending : typeof column.sortBy?.(rows[0]) !== "string";
    const onclick = () => change({ sort: (largestFirst ? "-" : "") + column.name, page: null });
    return html("th", { scope: "col", class: column.name, "aria-sort": direction },
      column.sortBy ? html("button", { onclick, "data-focus": `sort ${column.name}` }, column.title) : column.title);
  }

  // The link in the row serves the keyboard. The rest of the row is a larger target for a pointer.
  const follow = (row) => (event) => event.target.closest("a") || String(getSelection()) || location.assign(link(row));
  const turn = (text, to) => html("button", {
    "data-focus": `${label} ${text}`, "aria-disabled": String(to < 1 || to > pages), onclick: () => to >= 1 && to <= pages && change({ page: to }),
  }, text);

  return [
    html("table", { class: "list", "aria-label": label },
      html("thead", {}, html("tr", {}, columns.map(head))),
      html("tbody", {}, shown.map((row) => html("tr", { class: rowClass(row), onclick: follow(row) },
        columns.map((column) => html("td", { class: column.name, "data-title": column.title }, column.cell(row))))))),
    pages > 1 && html("nav", { class: "pager", "aria-label": `Pages of ${label}` },
      `${whole(first + 1)}–${whole(first + shown.length)} of ${whole(rows.length)}`, turn("Previous", current - 1), turn("Next", current + 1)),
  ];
}
