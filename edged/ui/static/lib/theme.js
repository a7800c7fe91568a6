// Light or dark: as the system has it, until a person chooses.

import { Store } from "./html.js";

const KEY = "edged.theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const preferred = () => (system.matches ? "dark" : "light");

export const theme = new Store("");

function apply() {
  const chosen = localStorage.getItem(KEY) ?? preferred();
  document.documentElement.dataset.theme = chosen;
  theme.set(chosen);
}

export function switchTheme() {
  const other = theme.value === "dark" ? "light" : "dark";
  if (other === preferred()) localStorage.removeItem(KEY);
  else localStorage.setItem(KEY, other);
  apply();
}

system.addEventListener("change", apply);
apply();
