"use strict";

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = [...body.rows].sort((one, other) => {
    const [a, b] = [one, other].map((row) => row.cells[heading.cellIndex]);
    if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent; // empty cells last
    if (a.dataset.number && b.dataset.number) return sign * (a.dataset.number - b.dataset.number);
    return sign * a.textContent.localeCompare(b.textContent, undefined, { numeric: true });
  });
  body.append(...rows);
}

// The map and the voltage profile show the same moment.
function follow(leader, follower) {
  leader.on("plotly_sliderchange", ({ slider, interaction }) => {
    if (!interaction) return;
    const [change, traces] = follower.layout.sliders[0].steps[slider.active].args;
    Plotly.update(follower, change, { "sliders[0].active": slider.active }, traces);
  });
}

async function draw() {
  const figures = JSON.parse(document.getElementById("figures").textContent);
  for (const [key, { data, layout }] of Object.entries(figures)) {
    await Plotly.newPlot(key, data, layout, {
      responsive: true,
      displaylogo: false,
      modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
      toImageButtonOptions: { filename: key, scale: 2 },
    });
    await new Promise((resolve) => setTimeout(resolve)); // lets the page scroll meanwhile
  }
  const [map, profile] = ["map", "profile"].map((key) => document.getElementById(key));
  if (map && profile) {
    follow(map, profile);
    follow(profile, map);
  }
  document.body.dataset.drawn = "all";
}

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => sortBy(button.parentNode));
}
draw();
