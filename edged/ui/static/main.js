// The frame around every view: the menu, signing in, and the state of the connection.

import { ActionDialog } from "./components/action.js";
import { Empty, Failure, Heading, Snippet } from "./components/basics.js";
import { causeOf, hasSession, keepToken, operate, signedOut } from "./lib/api.js";
import { moment } from "./lib/format.js";
import { html, useEffect, useRef, useState, useStore } from "./lib/html.js";
import { refresh, staleSince, useLive } from "./lib/live.js";
import { link, redirect, route } from "./lib/router.js";
import { switchTheme, theme } from "./lib/theme.js";
import { useErrorBoundary } from "./vendor/hooks.js";
import { render } from "./vendor/preact.js";
import { VIEWS } from "./views/index.js";

const SUN =
  "M12 8a4 4 0 1 0 .01 0M12 2v2M12 20v2M2 12h2M20 12h2M5 5l1 1M18 18l1 1M5 19l1-1M18 6l1-1";
const MOON = "M20 14.5A8.5 8.5 0 0 1 9.5 4 8.5 8.5 0 1 0 20 14.5z";

function App() {
  const [section, code] = useStore(route).path;
  const isOut = useStore(signedOut);
  if (section === "sign-in" && code) return html`<${SignIn} key=${code} code=${code} />`;
  return isOut ? html`<${SignIn} />` : html`<${Frame} />`;
}

/** @param {{code?: string}} props */
function SignIn({ code }) {
  const [error, setError] = useState("");
  useEffect(() => {
    if (!code) return;
    operate("sign-in", { code }).then(
      ({ token }) => {
        keepToken(token);
        redirect(link());
      },
      (cause) => setError(causeOf(cause)),
    );
  }, []);
  return html`<main class="sign-in">
    <div class="card stack">
      <img src="icon.svg" alt="" width="40" height="40" />
      <${Heading} title="Sign in to edged" />
      ${error && html`<${Failure} cause=${error} />`}
      ${
        code && !error
          ? html`<div class="loading" role="status">Signing in…</div>`
          : html`<p>Run this on the hub, or on a laptop that has logged in to it. It opens a link that signs you in.</p>
            <${Snippet} label="the command" text="edged ui" />`
      }
      ${error && hasSession() && html`<a href=${link()}>Go on with this browser's earlier sign-in</a>`}
    </div>
  </main>`;
}

async function signOut() {
  await operate("sign-out").catch(() => {});
  keepToken(null);
  refresh();
}

const focusHeading = () => document.querySelector("h1")?.focus();

function Frame() {
  const [section = "", name, tab] = useStore(route).path;
  const stale = useStore(staleSince);
  const fleet = useLive("fleet.show").data;
  const dark = useStore(theme) === "dark";
  const place = link(section, name ?? "");
  const opened = useRef(place);
  useEffect(() => {
    if (opened.current !== place) focusHeading();
    opened.current = place;
  }, [place]);
  const problems = fleet?.problem_count ?? 0;
  /** @param {[string, import("./views/index.js").View]} entry */
  const item = ([key, { title, icon }]) =>
    html`<a href=${link(key)} aria-current=${key === section && "page"}>
      <svg viewBox="0 0 24 24" aria-hidden="true"><path d=${icon} /></svg>${title}
      ${!key && problems > 0 && html`<span class="count" title="Problems">${problems}</span>`}
    </a>`;
  return html`<div class=${stale ? "frame stale" : "frame"}>
    <header class="side">
      <button type="button" class="skip" onClick=${focusHeading}>Skip to the content</button>
      <a class="brand" href=${link()}><img src="icon.svg" alt="" width="26" height="26" />edged</a>
      <nav aria-label="Views">${[...VIEWS].map(item)}</nav>
      <div class="session">
        <span class="state">${stale ? "Disconnected" : fleet ? "Live" : "Connecting"}</span>
        <button type="button" aria-label="Switch to the ${dark ? "light" : "dark"} theme" onClick=${switchTheme}>
          <svg viewBox="0 0 24 24" aria-hidden="true"><path d=${dark ? SUN : MOON} /></svg>
        </button>
        ${hasSession() && html`<button type="button" onClick=${signOut}>Sign out</button>`}
      </div>
    </header>
    <main>
      ${
        stale &&
        html`<p class="notice warn banner" role="alert">
          <strong>The controller does not answer.</strong> These figures are stale, from ${moment(stale / 1e3)}. The page keeps trying to reconnect.
        </p>`
      }
      <${Content} key=${place} section=${section} name=${name} tab=${tab} />
    </main>
    <${ActionDialog} />
  </div>`;
}

/** @param {{section: string, name?: string, tab?: string}} props */
function Content({ section, name, tab }) {
  const [error] = useErrorBoundary(reportError);
  const view = VIEWS.get(section);
  const component = name ? view?.item : view?.list;
  if (error) {
    return html`<${Heading} title="This view failed" /><${Failure} cause="${causeOf(error)}. Reload the page" />`;
  }
  if (component) return html`<${component} name=${name} tab=${tab} />`;
  return html`<${Heading} title="Not found" />
    <${Empty} title="There is nothing at this address"><a href=${link()}>Go to the overview</a><//>`;
}

addEventListener("storage", () => signedOut.set(false)); // Another tab has signed in.
render(html`<${App} />`, document.getElementById("app") ?? document.body);
