// To add a view, write its component and give it a line here. docs/page.rst has an example.

import { CallView } from "./call.js";
import { Calls } from "./calls.js";
import { Jobs, JobView } from "./jobs.js";
import { Keys } from "./keys.js";
import { LambdaView } from "./lambda.js";
import { Lambdas } from "./lambdas.js";
import { Machines, MachineView } from "./machines.js";
import { Models } from "./models.js";
import { Overview } from "./overview.js";

/**
 * @typedef {object} View
 * @property {string} title In the menu.
 * @property {string} icon A path in a square of 24.
 * @property {() => unknown} list Drawn at #/SECTION.
 * @property {(props: {name: string, tab?: string}) => unknown} [item] At #/SECTION/NAME[/TAB].
 */

/** @type {Map<string, View>} By section, in the order of the menu. */
export const VIEWS = new Map([
  ["", { title: "Overview", list: Overview, icon: "M3 12h4l3-8 4 16 3-8h4" }],
  [
    "lambdas",
    { title: "Lambdas", list: Lambdas, item: LambdaView, icon: "M6 4h3l8 16h2M12 10l-6 10" },
  ],
  ["models", { title: "Models", list: Models, icon: "M4 5h16v11h-9l-4 4v-4H4zM8 9h8M8 12h5" }],
  [
    "machines",
    {
      title: "Machines",
      list: Machines,
      item: MachineView,
      icon: "M4 4h16v6H4zM4 14h16v6H4zM8 7h.1M8 17h.1",
    },
  ],
  ["calls", { title: "Calls", list: Calls, item: CallView, icon: "M4 8h15l-4-4M20 16H5l4 4" }],
  ["jobs", { title: "Jobs", list: Jobs, item: JobView, icon: "M12 4a8 8 0 1 0 .1 0M12 8v4l3 2" }],
  ["keys", { title: "Keys", list: Keys, icon: "M11 13a4.5 4.5 0 1 0 .1.1L20 4M16 8l3 3" }],
]);
