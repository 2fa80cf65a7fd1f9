"use strict";

const scans = document.getElementById("scans");
const body = scans.querySelector("tbody");
const heads = [...scans.querySelectorAll("th")];
const newestFirst = [...body.rows];
const narrow = matchMedia("(max-width: 62rem)");
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
// The history's state outlives a reload, also of a file.
const state = { sort: "Recorded", descending: true, view: "table", only: "all", ...history.state };

function remember() {
  history.replaceState({ ...state, scroll: scrollY }, "");
}

function sort() {
  const named = heads.findIndex((head) => head.firstChild?.value === state.sort);
  const column = named < 0 ? heads.findIndex((head) => head.hasAttribute("aria-sort")) : named;
  for (const head of heads) head.removeAttribute("aria-sort");
  heads[column].setAttribute("aria-sort", state.descending ? "descending" : "ascending");
  for (const cell of body.querySelectorAll(".sorted")) cell.classList.remove("sorted");

  const keyed = newestFirst.map((row) => {
    row.cells[column].classList.add("sorted");
    const { key, number } = row.cells[column].dataset;
    return { row, key: key ?? (number && Number(number)) };
  });
  const compare = (a, b) => (typeof a === "string" ? byName(a, b) : a - b);
  const known = keyed.filter(({ key }) => key !== undefined);
  known.sort((a, b) => (state.descending ? -1 : 1) * compare(a.key, b.key));
  // A scan without the figure comes last, either way.
  const rows = [...known, ...keyed.filter(({ key }) => key === undefined)].map(({ row }) => row);
  if (rows.some((row, index) => row !== body.children[index])) body.replaceChildren(...rows);
}

function show() {
  Object.assign(scans.dataset, { view: state.view, only: state.only });
  scans.classList.toggle("cards", state.view === "sheet" || narrow.matches);
  for (const button of scans.querySelectorAll("nav button")) {
    button.setAttribute("aria-pressed", state[button.dataset.set] === button.value);
  }
}

scans.addEventListener("click", ({ target }) => {
  if (!target.matches("button")) return;
  if (target.dataset.set) {
    state[target.dataset.set] = target.value;
    show();
  } else {
    state.descending = state.sort === target.value && !state.descending;
    state.sort = target.value;
    sort();
  }
  remember();
});

// A point of a plot leads to its scan. An anchor in the address would pull each reload back there.
document.querySelector(".plots").addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (!link) return;
  event.preventDefault();
  const row = document.getElementById(link.getAttribute("href").slice(1));
  if (!row.classList.contains(state.only)) state.only = "all";
  show();
  body.querySelector(".found")?.classList.remove("found");
  row.classList.add("found");
  row.scrollIntoView({ block: "center" });
  remember();
});

narrow.addEventListener("change", show);
addEventListener("beforeunload", remember);
// The browser would restore its own scroll before the rows are sorted.
history.scrollRestoration = "manual";
sort();
show();
scrollTo(0, state.scroll ?? 0);

const seconds = Number(document.body.dataset.reloadSeconds);
if (seconds) {
  setInterval(() => {
    // Not while the user copies a name.
    if (String(getSelection())) return;
    remember();
    location.reload();
  }, 1000 * seconds);
}
