// Unpacks Plotly, and draws each chart: those in view first, and folded ones when they unfold.
(async () => {
  const packed = Uint8Array.from(atob(document.getElementById("plotly").textContent), c => c.charCodeAt(0));
  const library = document.createElement("script");
  library.textContent = await new Response(
    new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(library);

  const config = {
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "zoomOut2d", "resetScale2d", "toImage"]],
    showTips: false,
    doubleClick: "reset",
  };
  // On a touch screen, a finger scrolls the page until the reader picks the zoom tool.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";

  // The legend takes its room from the page, not from the plot or the toolbar above it.
  async function fit(plot, layout) {
    const legend = plot.querySelector(".legend .bg")?.getBoundingClientRect().height ?? 0;
    const extra = Math.ceil(legend);
    const wanted = {width: plot.clientWidth, height: layout.height + extra, "margin.t": layout.top + extra};
    if (wanted.width && (wanted.width !== plot.layout.width || wanted.height !== plot.layout.height)) {
      plot.style.height = `${wanted.height}px`;
      await Plotly.relayout(plot, wanted);
      await fit(plot, layout);
    }
    // Nothing is drawn again for print, so there the chart is scaled to the paper.
    const {width, height} = plot.layout;
    plot.style.setProperty("--shape", width / height);
    plot.querySelectorAll(".main-svg").forEach(svg => svg.setAttribute("viewBox", `0 0 ${width} ${height}`));
  }

  // Each vertical axis spans what a zoom leaves in view, and returns home with the horizontal one.
  function follow(plot, home) {
    const [from, to] = plot.layout.xaxis.range, ranges = {};
    for (const name of Object.keys(home).filter(name => name.startsWith("yaxis") && home[name].showgrid !== false)) {
      let low = Infinity, high = -Infinity;
      for (const {x, y, type, mode, visible, yaxis} of plot._fullData) {
        const isRule = y?.length === 2 && y[0] === y[1];
        if (type !== "scatter" || visible !== true || isRule || yaxis !== name.replace("axis", "")) continue;
        const reach = mode === "lines" ? 1 : 0;
        y.forEach((value, at) => {
          if (!((x[at + reach] ?? x[at]) >= from && (x[at - reach] ?? x[at]) <= to)) return;
          if (home[name].type === "log") value = Math.log10(value);
          if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
        });
      }
      const margin = (high - low || Math.abs(high) || 1) / 15, zoomed = from > home.xaxis.range[0] || to < home.xaxis.range[1];
      ranges[`${name}.range`] = zoomed && low <= high ? [low - margin, high + margin] : [...home[name].range];
    }
    Plotly.relayout(plot, ranges);
  }

  async function draw(plot) {
    const {data, layout} = JSON.parse(plot.nextElementSibling.textContent);
    const asked = {height: layout.height, top: layout.margin.t};
    await Plotly.newPlot(plot, data, {...layout, dragmode, width: plot.clientWidth}, config);
    await fit(plot, asked);
    const home = JSON.parse(JSON.stringify(plot.layout));
    plot.on("plotly_relayout", change => Object.keys(change).some(key => key.startsWith("xaxis")) && follow(plot, home));
    new ResizeObserver(() => requestAnimationFrame(() => fit(plot, asked))).observe(plot.parentElement);
  }

  const waiting = new Set(document.querySelectorAll(".plot"));
  const distance = plot => Math.abs(plot.getBoundingClientRect().top);
  async function drawUnfolded() {
    if (document.body.ariaBusy === "true") return;
    document.body.ariaBusy = "true";
    for (;;) {
      const unfolded = [...waiting].filter(plot => !plot.closest("details:not([open])"));
      if (!unfolded.length) break;
      const plot = unfolded.reduce((a, b) => distance(a) <= distance(b) ? a : b);
      waiting.delete(plot);
      await draw(plot).catch(reportError);
      await new Promise(resume => setTimeout(resume));
    }
    document.body.ariaBusy = "false";
  }
  document.addEventListener("toggle", drawUnfolded, true);
  drawUnfolded();
})();
