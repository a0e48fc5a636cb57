// The table of areas: sort, filter, pages, and each area's intervals under its row.
// Text reaches the page through textContent alone, so an id is never read as markup.
"use strict";
(() => {
  const PAGE_ROWS = 50;
  const PRINTED_ROWS = 500;
  const byId = (id) => document.getElementById(id);
  const { ids, names, periods, direct, methods, flags, changes, shown, opens = true } =
    JSON.parse(byId("area-data").textContent);
  const table = byId("area-table");
  const collator = new Intl.Collator("en", { numeric: true });
  const state = { sortBy: null, descending: false, page: 0, all: false, printing: false };

  function element(tag, properties = {}, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  const chosenMethod = () => methods[byId("method").value];
  const isFlagged = (row) => (chosenMethod().flagged ?? flags.values)[row];

  function columns() {
    const keys = [{ name: "area", values: ids, decimals: null }];
    if (names) keys.push({ name: "name", values: names, decimals: null });
    if (periods) keys.push({ name: "period", values: periods, decimals: null });
    const marks = flags?.values.some(Boolean) ? [flags] : [];
    return [...keys, ...marks, ...direct, ...chosenMethod().columns, ...changes];
  }

  function format(column, row) {
    const value = column.values[row];
    if (value === null) return "-";
    if (column.decimals === null) return String(value);
    if (column.decimals > 7) {
      // The values come rounded, so further digits would be false zeros.
      const known = column.decimals + Number(value.toExponential().split("e")[1]);
      return value === 0 ? "0" : value.toExponential(Math.min(Math.max(known, 0), 16));
    }
    const digits = { minimumFractionDigits: column.decimals, maximumFractionDigits: column.decimals };
    return value.toLocaleString("en", { ...digits, signDisplay: "negative" });
  }

  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const searched = ids.map((id, row) => plain([id, names?.[row], periods?.[row]].filter(Boolean).join(" ")));
  // A spreadsheet drops the zero of 06037, so a whole id matches with or without it.
  const bare = (text) => `${text.replace(/^0+(?=\d)/, "")} `;

  function matchingRows() {
    const query = plain(byId("filter").value.trim());
    const onlyFlagged = byId("flagged")?.checked;
    const isId = (row) => bare(searched[row]).startsWith(bare(query));
    const rows = [...ids.keys()].filter(
      (row) => (searched[row].includes(query) || isId(row)) && (!onlyFlagged || isFlagged(row))
    );
    const column = columns().find(({ name }) => name === state.sortBy);
    if (!column) return query ? rows.sort((a, b) => isId(b) - isId(a)) : rows;
    const keys = column.sizes ?? column.values;
    const order = column.sizes || column.decimals !== null ? (a, b) => a - b : collator.compare;
    const empty = (row) => column.values[row] === null || column.values[row] === "";
    const sign = state.descending ? -1 : 1;
    return rows.sort((a, b) => empty(a) - empty(b) || sign * order(keys[a], keys[b]));
  }

  function headCell(column) {
    const button = element("button", { type: "button", textContent: column.name });
    const cell = element("th", { scope: "col", className: textClass(column) }, button);
    if (column.name === state.sortBy) {
      cell.setAttribute("aria-sort", state.descending ? "descending" : "ascending");
    }
    button.onclick = () => {
      const descending = state.sortBy === column.name ? !state.descending : Boolean(column.sizes);
      update({ sortBy: column.name, descending, page: 0 });
      table.querySelector("th[aria-sort] button").focus();
    };
    return cell;
  }

  function textClass(column) {
    return column.decimals === null ? "text" : "";
  }

  function areaRow(row, visible) {
    const button = element("button", { type: "button", textContent: ids[row], title: ids[row] });
    const cells = visible.slice(1).map((column) =>
      element("td", { textContent: format(column, row), className: textClass(column) })
    );
    const name = element("th", { scope: "row", className: "text" }, opens ? button : ids[row]);
    const line = element("tr", { className: "area" }, name, ...cells);
    if (!opens) return line;
    line.classList.toggle("sensitive", Boolean(flags?.values[row].startsWith("sensitive")));
    button.setAttribute("aria-expanded", false);
    line.onclick = () => {
      const open = button.getAttribute("aria-expanded") === "true";
      button.setAttribute("aria-expanded", !open);
      if (open) line.nextElementSibling.remove();
      else line.after(element("tr", {}, element("td", { colSpan: visible.length }, bars(row))));
    };
    return line;
  }

  function bars(row) {
    const pick = (method, name) => method.columns.find((column) => column.name === name);
    const value = (method, name) => pick(method, name).values[row];
    const drawn = methods.filter((m) => value(m, "lower") !== null && value(m, "upper") !== null);
    const low = Math.min(...drawn.map((method) => value(method, "lower")));
    const span = Math.max(...drawn.map((method) => value(method, "upper"))) - low;
    const place = (x) => (span > 0 ? (100 * (x - low)) / span : 50);
    const parts = drawn.flatMap((method) => {
      const names = ["estimate", "lower", "upper"];
      const [centre, lower, upper] = names.map((name) => place(value(method, name)));
      const [estimate, from, to] = names.map((name) => format(pick(method, name), row));
      const track = element("span", { className: "track" }, element("i"), element("b"));
      track.style.color = method.colour;
      Object.assign(track.firstChild.style, { left: `${lower}%`, width: `${upper - lower}%` });
      track.lastChild.style.left = `${centre}%`;
      const numbers = element("span", { textContent: `${estimate} (${from} to ${to})` });
      return [element("span", { textContent: method.label }), track, numbers];
    });
    return element("div", { className: "bars" }, ...parts);
  }

  function update(changes) {
    Object.assign(state, changes);
    const visible = columns();
    const rows = matchingRows();
    const whole = state.all || (state.printing && rows.length <= PRINTED_ROWS);
    const start = whole ? 0 : state.page * PAGE_ROWS;
    const page = whole ? rows : rows.slice(start, start + PAGE_ROWS);
    table.tHead.replaceChildren(element("tr", {}, ...visible.map(headCell)));
    table.tBodies[0].replaceChildren();
    for (const row of page) table.tBodies[0].append(areaRow(row, visible));
    const count = (n) => n.toLocaleString("en");
    const range = `${periods ? "Rows" : "Areas"} ${count(start + 1)} to ${count(start + page.length)} of ${count(rows.length)}`;
    byId("count").textContent = rows.length ? range : "No area matches";
    const chosen = rows.length < ids.length ? `, chosen from ${count(ids.length)}` : "";
    const extent = element("span", { className: "printed", textContent: `${byId("count").textContent}${chosen}.` });
    byId("shown").replaceChildren(`${byId("shown").dataset.choice}: ${chosenMethod().label}`, extent);
    byId("previous").disabled = state.page === 0;
    byId("next").disabled = start + PAGE_ROWS >= rows.length;
    byId("previous").hidden = byId("next").hidden = byId("cut").hidden = page.length === rows.length;
    byId("all").hidden = rows.length <= PAGE_ROWS;
    byId("all").textContent = state.all ? `Show ${PAGE_ROWS} at a time` : "Show all";
  }

  methods.forEach(({ label }, index) => byId("method").add(new Option(label, index)));
  byId("method").value = shown;
  byId("method").onchange = () => update(byId("flagged")?.checked ? { page: 0 } : {});
  byId("filter").oninput = () => update({ page: 0 });
  byId("flagged")?.addEventListener("change", () => update({ page: 0 }));
  byId("all").onclick = () => update({ all: !state.all, page: 0 });
  // Some browsers restore the controls after this script has run.
  addEventListener("pageshow", () => update({}));
  addEventListener("beforeprint", () => update({ printing: true }));
  addEventListener("afterprint", () => update({ printing: false }));
  byId("previous").onclick = () => update({ page: state.page - 1 });
  byId("next").onclick = () => update({ page: state.page + 1 });
  for (const controls of document.querySelectorAll(".controls")) controls.hidden = false;
  update({});

  // A closed section would print as a bare heading.
  addEventListener("beforeprint", () => {
    const closed = document.querySelectorAll("details:not([open])");
    closed.forEach((each) => (each.open = true));
    addEventListener("afterprint", () => closed.forEach((each) => (each.open = false)), { once: true });
  });

  // A line must not break at the hyphens of an option, which would then be copied wrongly from paper.
  for (const code of document.querySelectorAll("#again code")) {
    const parts = code.textContent.split(/(--[a-z][a-z-]*)/);
    code.replaceChildren(...parts.map((text, j) => (j % 2 ? element("span", {}, text) : text)));
  }

  // A figure is stored once, in its image; its link and its fixed axis borrow the address.
  for (const figure of document.querySelectorAll("figure")) {
    const address = figure.querySelector("img").src;
    Object.assign(figure.querySelector("a[download]"), { href: address, hidden: false });
    for (const axis of figure.querySelectorAll(".axis")) axis.style.backgroundImage = `url("${address}")`;
  }
})();
