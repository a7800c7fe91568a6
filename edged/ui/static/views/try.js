import {
  Badge,
  Card,
  Choice,
  Empty,
  Failure,
  Field,
  onText,
  Snippet,
} from "../components/basics.js";
import { causeOf, operate } from "../lib/api.js";
import { duration, sentence, shellWord, size } from "../lib/format.js";
import { html, useEffect, useMemo, useRef, useState } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link, useSetting } from "../lib/router.js";

/** @typedef {{name: string, method: string, path: string, type: string, text: string, file: File | null}} Call */
/**
 * @typedef {object} Answer
 * @property {Uint8Array<ArrayBuffer>[]} chunks
 * @property {{computer: string, status: number, type: string}} [head]
 * @property {import("../operations.d.ts").Operations["calls.send"]} [end]
 * @property {string} [error]
 */

const KINDS = { text: "Text", json: "JSON", file: "File" };
const MAX_INPUT = 5 * 2 ** 20;
const MAX_TEXT = 200_000;
// By their first bytes. SVG and HTML can hold scripts, so they are shown as text.
const PICTURES = Object.entries({
  png: /^\x89PNG/,
  jpeg: /^\xff\xd8\xff/,
  gif: /^GIF8[79]a/,
  webp: /^RIFF.{4}WEBP/s,
});

/** @param {{lambda: import("./lambda.js").Lambda}} props */
export function Try({ lambda: { name, http } }) {
  const [kind, setKind] = useSetting("input", "text");
  const [text, setText] = useState("");
  const [file, setFile] = useState(/** @type {File | null} */ (null));
  const [method, setMethod] = useState("POST");
  const [path, setPath] = useState("");
  const [answer, setAnswer] = useState(/** @type {Answer | null} */ (null));
  const stop = useRef(new AbortController());
  useEffect(() => () => stop.current.abort(), []);
  const isFile = kind === "file";
  const type = isFile
    ? file?.type || "application/octet-stream"
    : kind === "json"
      ? "application/json"
      : "text/plain";
  /** @type {Call} */
  const call = { name, method, path, type, text: isFile ? "" : text, file: isFile ? file : null };
  const running = answer && !answer.end && !answer.error;

  /** @param {Event} event */
  function submit(event) {
    event.preventDefault();
    stop.current.abort();
    stop.current = new AbortController();
    const { signal } = stop.current;
    send(call, signal, (next) => stop.current.signal === signal && setAnswer(next));
  }

  /** @param {KeyboardEvent} event */
  const pressed = (event) =>
    event.key === "Enter" && (event.ctrlKey || event.metaKey) && submit(event);
  /** @param {{currentTarget: HTMLInputElement}} event */
  const chosen = (event) => setFile(event.currentTarget.files?.[0] ?? null);
  return html`<div class="halves">
      <${Card} title="Input" tools=${html`<${Choice} label="Kind of input" options=${KINDS} value=${kind} set=${setKind} />`}>
        <form class="stack" onSubmit=${submit}>
          ${
            http &&
            html`<div class="request">
              <label class="field"><span>Method</span>
                <select value=${method} onInput=${onText(setMethod)}>
                  ${["POST", "GET", "PUT", "PATCH", "DELETE"].map((each) => html`<option>${each}</option>`)}
                </select>
              </label>
              <${Field} label="Path and query" placeholder="/" value=${path} onInput=${onText(setPath)} />
            </div>`
          }
          ${
            isFile
              ? html`<${Field} label="File" type="file" required hint="At most 5 MiB here." onChange=${chosen} />`
              : html`<textarea aria-label="Input" rows="8" spellcheck=${false} value=${text} onInput=${onText(setText)} onKeyDown=${pressed} />`
          }
          <div class="row">
            <button class="primary">Call</button>
            ${running && html`<button type="button" onClick=${() => stop.current.abort()}>Stop</button>`}
            <span class="note">This is a real call.</span>
          </div>
        </form>
      <//>
      <${Card} title="Answer">
        ${answer ? html`<${Reply} answer=${answer} name=${name} />` : html`<${Empty} title="No call yet">The answer appears here as it comes.<//>`}
      <//>
    </div>
    <${Code} call=${call} />`;
}

/**
 * @param {Call} call
 * @param {AbortSignal} signal
 * @param {(answer: Answer) => void} show
 */
async function send({ text, file, ...given }, signal, show) {
  /** @type {Answer} */
  const answer = { chunks: [] };
  let frame = 0;
  /** @param {string} progress */
  function report(progress) {
    const { chunk, ...head } = JSON.parse(progress);
    if (chunk) answer.chunks.push(Uint8Array.from(atob(chunk), (letter) => letter.charCodeAt(0)));
    else answer.head = head;
    // A stream may have far more chunks than the screen has frames.
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => show({ ...answer }));
  }
  show({ ...answer });
  try {
    const input = file ?? new Blob([text]);
    if (input.size > MAX_INPUT)
      throw new Error("an input is at most 5 MiB here; the command below can send more");
    if (!file && given.type === "application/json") JSON.parse(text);
    answer.end = await operate(
      "calls.send",
      { ...given, input: await base64(input) },
      { report, signal },
    );
  } catch (cause) {
    answer.error =
      cause instanceof SyntaxError ? `the input is not JSON: ${cause.message}` : causeOf(cause);
    if (signal.aborted) answer.error = "you stopped the call";
  }
  show({ ...answer });
}

/** @param {Blob} blob */
async function base64(blob) {
  const bytes = new Uint8Array(await blob.arrayBuffer());
  let letters = "";
  for (let at = 0; at < bytes.length; at += 8192)
    letters += String.fromCharCode(...bytes.subarray(at, at + 8192));
  return btoa(letters);
}

/** @param {{answer: Answer, name: string}} props */
function Reply({ answer: { chunks, head, end, error }, name }) {
  const ended = Boolean(end || error);
  const computer = end?.computer || head?.computer;
  const bytes = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
  return html`<div class="stack">
    <div class="row" role="status">
      ${end && html`<${Badge} state=${end.status} />`}
      ${!ended && html`<${Badge} state=${head ? "streaming" : "waiting"} tone="plain" />`}
      ${head?.status ? html`<span>HTTP ${head.status}</span>` : ""}
      ${computer && html`<span>from <a href=${link("machines", computer)}>${computer}</a></span>`}
      ${end && html`<span class="note">${size(bytes)} in ${duration(end.delay)}, through ${end.dispatcher}</span>`}
    </div>
    ${error && html`<${Failure} cause=${error} />`}
    ${end?.message && html`<pre class="notice bad">${sentence(end.message)}</pre>`}
    ${bytes > 0 && html`<${Output} chunks=${chunks} bytes=${bytes} ended=${ended} />`}
    ${end?.status === "FAILED" && html`<a href=${link("lambdas", name, "log")}>Read its log</a>`}
    ${end?.computer && html`<a href=${link("calls", end.id)}>See where its time went</a>`}
  </div>`;
}

/** @param {{chunks: Answer["chunks"], bytes: number, ended: boolean}} props */
function Output({ chunks, bytes, ended }) {
  const start = new Uint8Array(Math.min(bytes, MAX_TEXT));
  let filled = 0;
  for (const chunk of chunks) {
    if (filled < start.length) start.set(chunk.subarray(0, start.length - filled), filled);
    filled += chunk.length;
  }
  const picture = PICTURES.find(([, mark]) =>
    mark.test(String.fromCharCode(...start.subarray(0, 12))),
  )?.[0];
  const type = picture ? `image/${picture}` : "application/octet-stream";
  const url = useMemo(
    () => (ended ? URL.createObjectURL(new Blob(chunks, { type })) : ""),
    [chunks, ended],
  );
  useEffect(() => () => URL.revokeObjectURL(url), [url]);
  const text = picture ? null : asText(start, ended);
  return html`${picture && url && html`<img class="output" src=${url} alt="The picture that the lambda returned" />`}
    ${text !== null && html`<pre class="output" tabindex="0" role="group" aria-label="Output">${text}</pre>`}
    ${!picture && text === null && html`<p class="note">The output is not text or a picture.</p>`}
    ${text !== null && bytes > MAX_TEXT && html`<p class="note">This is the first ${size(MAX_TEXT)}.</p>`}
    ${url && html`<a href=${url} download="output.${picture ?? (text === null ? "bin" : "txt")}">Save the output</a>`}`;
}

/**
 * @param {Uint8Array} bytes
 * @param {boolean} whole
 */
function asText(bytes, whole) {
  let text = null;
  try {
    text = new TextDecoder("utf-8", { fatal: true }).decode(bytes, { stream: true });
    // JavaScript would round a long integer.
    const isSafe = whole && /^\s*[[{]/.test(text) && !/(?<![.\d])\d{16}/.test(text);
    return isSafe ? JSON.stringify(JSON.parse(text), null, 2) : text;
  } catch {
    return text;
  }
}

/** @param {{call: Call}} props */
function Code({ call }) {
  const [language, setLanguage] = useSetting("code", "curl");
  const { url, guarded, hub } = useLive("fleet.show").data ?? {};
  const name = call.name.split("/").map(encodeURIComponent).join("/");
  const target = `${url ?? "http://DISPATCHER"}/function/${name}${call.path.replaceAll(" ", "%20")}`;
  const text = (language === "python" ? python : curl)(
    call,
    target,
    Boolean(guarded),
    Boolean(hub),
  );
  const note = !url
    ? "No dispatcher serves HTTP: start one with --http."
    : hub
      ? "First run: edged ca > ca.pem, and put a key in EDGED_TOKEN."
      : guarded && "Put a key or the clients' token in EDGED_TOKEN.";
  return html`<${Card} title="The same call" note=${note}
    tools=${html`<${Choice} label="Language" options=${{ curl: "curl", python: "Python" }} value=${language} set=${setLanguage} />`}>
    <${Snippet} label="the code" text=${text} />
  <//>`;
}

/** @type {(call: Call, url: string, guarded: boolean, hub: boolean) => string} */
function curl({ method, type, text, file }, url, guarded, hub) {
  const lines = [`curl -gsS ${method === "POST" ? "" : `-X ${method} `}${shellWord(url)}`];
  if (hub) lines.push("--cacert ca.pem");
  if (guarded) lines.push('-H "Authorization: Bearer $EDGED_TOKEN"');
  if (method === "POST" || text || file) {
    lines.push(`-H ${shellWord(`Content-Type: ${type}`)}`);
    lines.push(
      file ? `--data-binary ${shellWord(`@./${file.name}`)}` : `--data-raw ${shellWord(text)}`,
    );
  }
  return lines.join(" \\\n  ");
}

/** @type {typeof curl} */
function python({ method, type, text, file }, url, guarded, hub) {
  const quote = JSON.stringify; // Python reads a JSON string as the same text.
  const key = guarded ? ', "Authorization": "Bearer " + os.environ["EDGED_TOKEN"]' : "";
  return `${guarded ? "import os\n" : ""}${hub ? "import ssl\n" : ""}from urllib.request import Request, urlopen

data = ${file ? `open(${quote(file.name)}, "rb").read()` : `${quote(text)}.encode()`}
headers = {"Content-Type": ${quote(type)}${key}}
request = Request(${quote(url)}, data, headers, method="${method}")
with urlopen(request${hub ? ', context=ssl.create_default_context(cafile="ca.pem")' : ""}) as answer:
    print(answer.read())`;
}
