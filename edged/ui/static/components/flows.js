// The picture of the fleet: dispatchers, computers, and the calls between them.

import { few, number, percent, plural, size } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link } from "../lib/router.js";
import { Badge, Empty, Meter } from "./basics.js";
import { byName } from "./table.js";

/** @typedef {import("../operations.d.ts").Operations["topology.show"]} Topology */
/**
 * @typedef {Partial<import("../operations.d.ts").Daemon> & {name: string, state: string, rate: number,
 *   machine?: import("../operations.d.ts").Machine, cause?: string, members?: number}} Node
 * @typedef {{computers: Node[], dispatchers: Node[], flows: Topology["flows"]}} Fleet
 */

const MOST_NODES = 7;
const OTHERS = ""; // No machine has this name.

/**
 * Joins what the controller knows of its machines with what their daemons are doing.
 * @returns {import("../lib/live.js").Outcome<Fleet>}
 */
export function useFleet() {
  const { data, error } = useLive("topology.show");
  const machines = useLive("machines.list").data?.machines ?? [];
  if (!data) return { error };
  /** @type {(daemons: Topology["computers"], end: "computer" | "dispatcher") => Map<string, Node>} */
  const nodes = (daemons, end) => {
    const found = new Map(daemons.map((each) => [each.name, { ...each, state: "up", rate: 0 }]));
    for (const flow of data.flows) {
      const node = found.get(flow[end]);
      if (node) node.rate += flow.rate;
    }
    return found;
  };
  const computers = nodes(data.computers, "computer");
  for (const lost of data.lost) computers.set(lost.name, { ...lost, state: "down", rate: 0 });
  for (const machine of machines) {
    const { name, state } = machine;
    computers.set(name, { name, rate: 0, ...computers.get(name), state, machine });
  }
  const dispatchers = [...nodes(data.dispatchers, "dispatcher").values()].sort(byName);
  return {
    data: { computers: [...computers.values()].sort(byName), dispatchers, flows: data.flows },
  };
}

/**
 * Beyond a few, those that are down or busiest are drawn, and the rest as one.
 * @param {Node[]} nodes
 * @returns {Node[]}
 */
function condense(nodes) {
  if (nodes.length <= MOST_NODES) return nodes;
  const down = nodes.filter((node) => node.state === "down").slice(0, 2);
  const ranked = new Set([...down, ...nodes.toSorted((a, b) => b.rate - a.rate)]);
  const rest = [...ranked].slice(MOST_NODES - 1);
  const rate = rest.reduce((sum, node) => sum + node.rate, 0);
  const load = rest.reduce((sum, node) => sum + (node.load ?? 0), 0) / rest.length;
  const others = { name: OTHERS, state: "up", rate, load, members: rest.length };
  return [...[...ranked].slice(0, MOST_NODES - 1).sort(byName), others];
}

/** @param {{fleet: Fleet}} props */
export function Flows({ fleet }) {
  if (!fleet.computers.length && !fleet.dispatchers.length) {
    return html`<${Empty} title="No machine is connected">Dispatchers and computers appear here as they join.<//>`;
  }
  const [left, right] = [condense(fleet.dispatchers), condense(fleet.computers)];
  const rows = Math.max(left.length, right.length);
  /** @type {(nodes: Node[], name: string) => number | undefined} */
  const height = (nodes, name) => {
    const index = [name, OTHERS]
      .map((key) => nodes.findIndex((node) => node.name === key))
      .find((at) => at >= 0);
    return index === undefined ? index : index + 0.5 + (rows - nodes.length) / 2;
  };
  /** @type {Map<string, number>} */
  const paths = new Map();
  /** @type {(dispatcher: string, computer: string, rate: number) => void} */
  const join = (dispatcher, computer, rate) => {
    const [from, to] = [height(left, dispatcher), height(right, computer)];
    const path = `M0 ${from}C.5 ${from} .5 ${to} 1 ${to}`;
    if (from && to) paths.set(path, (paths.get(path) ?? 0) + rate);
  };
  for (const from of left)
    for (const to of right) if (to.state === "up") join(from.name, to.name, 0);
  for (const flow of fleet.flows) join(flow.dispatcher, flow.computer, flow.rate);
  const most = Math.max(...paths.values());
  return html`<div class="flows">
      <h3>${plural(fleet.dispatchers.length, "dispatcher")}</h3><span /><h3>${plural(fleet.computers.length, "computer")}</h3>
      <ul>${left.map((node) => html`<${Box} key=${node.name} node=${node} />`)}</ul>
      <div>
        <svg viewBox="0 0 1 ${rows}" preserveAspectRatio="none" aria-hidden="true">
          ${[...paths].map(([path, rate]) =>
            rate
              ? html`<g key=${path}><path class="band" d=${path} stroke-width=${3 + (19 * rate) / most} /><path class="moving" d=${path} /></g>`
              : html`<path key=${path} class="idle" d=${path} />`,
          )}
        </svg>
      </div>
      <ul>${right.map((node) => html`<${Box} key=${node.name} node=${node} computer />`)}</ul>
    </div>
    ${fleet.computers.length > MOST_NODES && html`<${LoadMap} computers=${fleet.computers} />`}`;
}

/** @param {{node: Node, computer?: boolean}} props */
function Box({ node, computer }) {
  const { name, state, members, machine } = node;
  const title = members ? `${number(members)} others` : name;
  const href = members ? link("machines") : link("machines", name);
  const warm = node.warm_count ? `Warm: ${few(node.warm ?? [], node.warm_count)}` : "";
  return html`<li class="node ${state}">
    <div class="line">
      ${computer ? html`<a href=${href}>${title}</a>` : html`<strong>${title}</strong>`}
      ${machine?.link && html`<span class="note minor">${machine.link}</span>`}
      <span class="end">${state === "up" ? `${number(node.rate)}/s` : html`<${Badge} state=${state} />`}</span>
    </div>
    <div class="line note">
      ${
        state === "down"
          ? html`<span>${node.cause ?? "It is not connected."}</span>`
          : html`<${Meter} share=${node.load ?? 0} text="${percent(node.load ?? 0)} load" limit />`
      }
      ${node.memory ? html`<span class="minor">${size(node.used)} of ${size(node.memory)}</span>` : ""}
      <span class="end minor">${warm}</span>
    </div>
  </li>`;
}

/** @param {{computers: Node[]}} props The table of machines is the way to these by keyboard. */
function LoadMap({ computers }) {
  const down = computers.filter((node) => node.state === "down").length;
  /** @param {MouseEvent} event */
  const open = ({ target }) => {
    const name = target instanceof HTMLElement && target.dataset.name;
    if (name) location.hash = link("machines", name);
  };
  /** @param {Node} node */
  const tile = ({ name, state, load = 0 }) =>
    html`<i key=${name} class=${state} data-name=${name} style=${{ "--load": `${100 * load}%` }}
      title="${name}: ${state === "up" ? `${percent(load)} load` : state}" />`;
  return html`<div class="legend">
      <h3>Each computer's load</h3>
      <span><i class="tile" />Idle</span><span><i class="tile busy" />Busy</span>
      <span><i class="tile drained" />Drained</span><span><i class="tile down" />Down</span>
    </div>
    <div class="map" role="img" aria-label="${computers.length} computers, of which ${down} are down" onClick=${open}>
      ${computers.map(tile)}
    </div>`;
}
