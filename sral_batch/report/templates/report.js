// Unfolds the section that a link leads into, and all of them for printing.
(() => {
  function unfold(id) {
    const details = document.getElementById(id)?.closest("section")?.querySelector("details");
    if (details) details.open = true;
  }
  document.addEventListener("click", (event) => unfold(event.target.closest("a")?.hash.slice(1)));
  window.addEventListener("hashchange", () => unfold(location.hash.slice(1)));
  window.addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((each) => (each.open = true)));
  unfold(location.hash.slice(1));
})();

// Says so if the first screen has no room for all rows of its table.
(() => {
  const [box, note] = [document.querySelector("#overview > .scroll"), document.getElementById("overview-more")];
  if (!box) return;
  const observer = new ResizeObserver(() =>
    requestAnimationFrame(() => {
      note.textContent = `Not all ${box.querySelectorAll("tbody tr").length} rows fit on this screen: scroll the table.`;
      note.hidden = box.scrollHeight <= box.clientHeight + 1;
    }),
  );
  for (const each of [box, box.firstElementChild]) observer.observe(each);
})();

// Sorts and filters the products. It reads and writes text only, never markup.
(() => {
  const table = document.getElementById("findings-table");
  if (!table) return;
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const headings = [...table.tHead.rows[0].cells];
  const filter = document.getElementById("filter");
  const verdict = document.getElementById("verdict");
  const verdictOf = (row) => row.querySelector("[data-label=Verdict]").textContent;

  for (const name of new Set(rows.map(verdictOf))) verdict.add(new Option(name, name));

  function show() {
    const words = filter.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
      const chosen = !verdict.value || verdictOf(row) === verdict.value;
      row.hidden = !(chosen && words.every((word) => text.includes(word)));
    }
    const shown = `${rows.filter((row) => !row.hidden).length} of ${rows.length} shown`;
    const chosen = [filter.value.trim(), verdict.value].filter(Boolean).join(", ");
    document.getElementById("shown").value = shown;
    document.getElementById("table-filtered").textContent = chosen && `Filter: ${chosen}. ${shown}.`;
  }

  function sort(heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const byText = (a, b) => sign * text(a).localeCompare(text(b));
    // A row with no number goes last in either direction.
    const value = (row) => parseFloat(text(row));
    const byNumber = (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0;
    body.append(...rows.sort(heading.classList.contains("number") ? byNumber : byText));
  }

  for (const heading of headings) heading.addEventListener("click", () => sort(heading));
  filter.addEventListener("input", show);
  verdict.addEventListener("change", show);
  document.getElementById("table-controls").hidden = false;
  show();
})();
