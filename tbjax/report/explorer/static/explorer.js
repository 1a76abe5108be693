// The page: it reads the controls, asks the server, and shows the answer.

import { chart, legendItem, table } from "./charts.js";
import { change, intervention, Mistake, numberField, numberIn } from "./controls.js";
import { find, html } from "./elements.js";

const PIN_STYLES = ["pin0", "pin1", "pin2", "pin3"];
const PATIENCE = 500; // Milliseconds before the page says that it is working.

async function ask(path, question) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(question) };
  let reply;
  try {
    reply = await (await fetch(path, question && post)).json();
  } catch {
    throw new Mistake("There was no answer. Is tbjax explore still running?");
  }
  if (reply.error) throw new Mistake(reply.error);
  return reply.result;
}

const setup = await ask("start");
const controls = [], costFields = new Map(), pins = [];
let current = { scenario: { name: find("#name").value }, answer: setup.answer };

const active = () => controls.filter((control) => control.entry());

function scenario() {
  const entries = active().map((control) => control.entry());
  return { name: find("#name").value.trim() || "Unnamed", [setup.kinds ? "intervention" : "change"]: entries };
}

// The costs that the user has changed, with the threshold and the budget.
function money() {
  if (!setup.kinds) return {};
  const costs = {};
  for (const { item, cost, unit } of setup.costs) {
    const given = numberIn(costFields.get(item), `The cost of ${unit}`);
    if (given !== cost) costs[item] = given ?? null;
  }
  const threshold = numberIn(find("#threshold"), "The worth of a DALY");
  const budget = numberIn(find("#budget"), "The budget");
  return { costs, budget, threshold: threshold === setup.threshold ? undefined : threshold };
}

function glance({ rows }) {
  const wanted = rows.filter(({ key }) => ["deaths_averted", "cost_per_year"].includes(key));
  return (wanted.length ? wanted : rows.slice(0, 1)).map(({ label, text }) => `${label}: ${text}.`).join(" ");
}

function unpinButton(pin) {
  const button = html("button", { type: "button", "aria-label": `Unpin ${pin.scenario.name}` }, "Unpin");
  button.addEventListener("click", () => {
    pins.splice(pins.indexOf(pin), 1);
    show();
    find("#pin").focus();
  });
  return button;
}

function show() {
  const warning = setup.converged ? "" : "Not converged: do not use. ";
  find("#charts").replaceChildren(...current.answer.charts.map((own, index) => chart(own, [
    { ...own.baseline, style: "baseline" },
    ...pins.map(({ answer, style }) => ({ median: answer.charts[index].scenario.median, style })),
    { ...own.scenario, style: "current" },
  ], warning)));
  find("#legend").replaceChildren(
    legendItem("baseline", `Baseline: ${setup.baseline}`),
    legendItem("current", current.scenario.name),
    ...pins.map((pin) => legendItem(pin.style, pin.scenario.name)),
  );
  find("#figures").replaceChildren(...table([
    { answer: current.answer, heading: [current.scenario.name] },
    ...pins.map((pin) => ({
      answer: pin.answer,
      heading: [html("span", { title: pin.answer.description }, pin.scenario.name), unpinButton(pin)],
    })),
  ]));
  find("#description").textContent = current.answer.description;
  find("#status").textContent = warning + glance(current.answer);
}

// The server numbers a scenario's entries, as in a file. The page has names for them.
function inWords(message) {
  const entry = /^The scenario, (?:intervention|change) (\d+)/;
  const fields = { start: "“Starts in”", end: "“In full from”", stop: "“Stops in”" };
  return message
    .replace(entry, (whole, number) => active()[number - 1]?.title ?? whole)
    .replace(/`(start|end|stop)`/g, (_, key) => fields[key]);
}

// Runs one piece of work after all earlier ones, and shows any mistake in it.
let queue = Promise.resolve();
function attempt(work, waiting = "Working. A model is compiled the first time, which takes a while.") {
  queue = queue.then(async () => {
    const timer = setTimeout(() => (find("#status").textContent = waiting), PATIENCE);
    find("#results").setAttribute("aria-busy", "true");
    try {
      await work();
      find("#message").textContent = "";
    } catch (error) {
      if (!(error instanceof Mistake)) reportError(error);
      find("#message").textContent = inWords(error.message);
    } finally {
      clearTimeout(timer);
      const stale = find("#results").classList.contains("stale");
      show();
      if (stale) find("#status").textContent = "The figures are from before this.";
      find("#results").setAttribute("aria-busy", "false");
    }
  });
}

async function refresh() {
  try {
    const asked = scenario(), prices = money(), key = JSON.stringify(prices);
    current = { scenario: asked, key, answer: await ask("answer", { scenario: asked, ...prices }) };
    for (const pin of pins.filter((pin) => pin.key !== key)) {
      Object.assign(pin, { answer: await ask("answer", { scenario: pin.scenario, ...prices }), key });
    }
    find("#results").classList.remove("stale");
  } catch (error) {
    find("#results").classList.add("stale");
    throw error;
  }
}

// A slider moves faster than the model runs, so at most one update waits, and it reads the latest.
let waiting = false;
function update() {
  if (waiting) return;
  waiting = true;
  attempt(() => {
    waiting = false;
    return refresh();
  });
}

let pinned = 0;
async function pin() {
  await refresh();
  const style = PIN_STYLES.find((each) => !pins.some((other) => other.style === each));
  if (!style) throw new Mistake(`At most ${PIN_STYLES.length} scenarios can be pinned. Unpin one first.`);
  pins.push({ ...current, style });
  find("#name").value = `Scenario ${++pinned + 1}`;
  await refresh();
}

async function save() {
  const asked = scenario();
  const stem = asked.name.toLowerCase().match(/[\p{L}\p{M}\p{N}]+/gu)?.join("-").slice(0, 60) ?? "scenario";
  for (const [name, text] of Object.entries(await ask("saved", { scenario: asked, ...money() }))) {
    const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
    html("a", { href, download: name.replace("scenario", () => stem) }).click();
  }
}

async function best() {
  const shares = await ask("best", { scenario: scenario(), ...money() });
  for (const control of controls) control.choose(shares);
  await refresh();
}

function listParameters() {
  const unused = setup.parameters.filter(({ name }) => !controls.some(({ title }) => title === name));
  find("#unused").replaceChildren(...unused.map(({ name }) => html("option", { value: name }, name)));
}

function addParameter() {
  const parameter = setup.parameters.find(({ name }) => name === find("#unused").value);
  if (!parameter) return;
  const control = change(parameter, setup.usual_start, () => {
    controls.splice(controls.indexOf(control), 1);
    control.element.remove();
    listParameters();
    find("#unused").focus();
    update();
  });
  controls.push(control);
  find("#changes").append(control.element);
  listParameters();
  control.focus();
  update();
}

function buildInterventions() {
  controls.push(...setup.kinds.map((kind) => intervention(kind)));
  find("#interventions").append(...controls.map(({ element }) => element));
  for (const { item, cost, unit, from } of setup.costs) {
    costFields.set(item, numberField({ name: item, value: cost, min: 0 }));
    const words = unit[0].toUpperCase() + unit.slice(1);
    find("#costs").append(html("label", {}, `${words} (at first ${cost}: ${from})`, costFields.get(item)));
  }
  find("#threshold").value = setup.threshold;
  find("#interventions").hidden = find("#money").hidden = false;
}

function build() {
  document.title = find("h1").textContent = setup.title;
  const [, opening, rest] = setup.verdict.match(/^(.*?\.)(?: (.*))?$/s);
  Object.assign(find("#verdict"), { className: setup.tone, open: setup.tone === "bad", hidden: false });
  find("#verdict summary").textContent = opening;
  find("#verdict p").textContent = rest ?? "";
  const basis = setup.draws > 1
    ? `Lines and figures are medians of ${setup.draws} draws. Bands and small figures are 95% intervals.`
    : "This is one best fit, so there are no intervals.";
  find("#method").textContent = `${basis} The baseline is ${setup.baseline}. ${setup.valuation ?? ""}`;
  if (setup.kinds) buildInterventions();
  else listParameters();
  find("#parameters").hidden = !setup.parameters;

  find("#controls").addEventListener("input", ({ target }) => target.id !== "unused" && update());
  find("#controls").addEventListener("submit", (event) => event.preventDefault());
  find("#name").addEventListener("input", update);
  find("#add").addEventListener("click", addParameter);
  find("#pin").addEventListener("click", () => attempt(pin));
  find("#save").addEventListener("click", () => attempt(save));
  find("#best").addEventListener("click", () => attempt(best, "Searching for the best mix. The first search takes up to a minute."));
  show();
  find("main").hidden = false;
  find("#loading").remove();
}

build();
