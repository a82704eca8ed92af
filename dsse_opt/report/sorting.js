// A click on a heading sorts its table: numbers from the largest, text from A, and the other way
// round on the next click. Empty cells stay last.

for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const rows = [...body.rows].map((row) => ({ row, text: row.cells[column].textContent, key: row.cells[column].dataset.key }));
    const isNumeric = rows.some(({ key }) => key !== undefined), before = heading.getAttribute("aria-sort");
    const order = before ? (before === "ascending" ? "descending" : "ascending") : isNumeric ? "descending" : "ascending";
    const compare = isNumeric ? (a, b) => a.key - b.key : (a, b) => a.text.localeCompare(b.text, undefined, { numeric: true });
    rows.sort((a, b) => !a.text - !b.text || (a.text ? compare(a, b) * (order === "ascending" ? 1 : -1) : 0));
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", order);
    body.append(...rows.map(({ row }) => row));
  }));
}
