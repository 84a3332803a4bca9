export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --line: #dde1e6; --text: #191d23; --soft: #59636f;
  --good: #14753c; --bad: #bf2029; --warn: #8f5700; --note: #245cc4;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f1216; --card: #191e25; --line: #2d353f; --text: #e7ebf0; --soft: #9ca8b5;
    --good: #55cf86; --bad: #ff8585; --warn: #edb74f; --note: #86b3ff;
  }
}
* { box-sizing: border-box; margin: 0; padding: 0; }
[hidden] { display: none !important; }
html { font: clamp(15px, 0.8vw, 32px)/1.4 system-ui, sans-serif; }
body { max-width: 84rem; margin: auto; padding: 1.25rem; background: var(--page); color: var(--text); }
header, nav, .actions, .details li, form { display: flex; gap: 0.6rem; align-items: center; }
header, .details li { justify-content: space-between; }
header, #trouble, #counts, #search { margin-bottom: 1rem; }
h1 { font-size: 1.4rem; }
h1, h2, .error, .details, #trouble, #notice { overflow-wrap: anywhere; }
h1 span, dt, small, h3, nav, .details p { color: var(--soft); font-weight: 400; }
dt, small, h3, .badge { font-size: 0.8rem; }
dd { font-variant-numeric: tabular-nums; white-space: nowrap; }
ul { list-style: none; }
small { display: block; }
code, .error { font: 0.87rem/1.5 ui-monospace, monospace; }
input, button {
  padding: 0.45rem 0.8rem; border: 1px solid var(--line); border-radius: 0.4rem;
  background: var(--card); color: inherit; font: inherit;
}
button { cursor: pointer; flex: none; }
button:hover { border-color: var(--soft); }
[aria-disabled="true"] { opacity: 0.45; cursor: default; }
:focus-visible { outline: 2px solid var(--note); outline-offset: 2px; }

.fresh, .current, .serving, #live { --tone: var(--good); }
.stale, .empty, .behind, .readers-behind, .readers-lost, .halted, .stuck, .outdated #live, #trouble { --tone: var(--bad); }
.failing, .no-worker, .differs { --tone: var(--warn); }
.pinned, .paused, .rolling-out { --tone: var(--note); }
#live { color: var(--tone); white-space: nowrap; }
#live::before { content: "● "; }
.outdated #board { filter: grayscale(1); opacity: 0.7; }
.badge, #trouble { color: var(--tone); background: color-mix(in srgb, var(--tone) 11%, var(--card)); }
.badge { padding: 0.05rem 0.5rem; border-radius: 1rem; font-weight: 600; white-space: nowrap; }

#counts > div, #datasets > li, #empty, form, #trouble, #notice {
  padding: 0.7rem 1rem; border: 1px solid var(--line); border-radius: 0.5rem;
}
#counts > div, #datasets > li, #empty, form, #notice { background: var(--card); }
#counts { display: grid; grid-template-columns: repeat(auto-fit, minmax(6rem, 1fr)); gap: 0.6rem; }
#counts dd { font-size: 1.9rem; font-weight: 650; color: var(--tone, inherit); }
#search { width: 100%; }
#datasets > li { margin-bottom: 0.5rem; border-left: 0.3rem solid var(--tone); }
.summary { display: grid; grid-template-columns: minmax(0, 1fr) 33rem 9rem; gap: 0.6rem 1rem; align-items: center; }
.summary dl { display: grid; grid-template-columns: repeat(6, 1fr); gap: 0.4rem; }
.name { display: flex; flex-wrap: wrap; gap: 0.3rem 0.4rem; align-items: center; }
h2 { font-size: 1rem; }
h2 button { padding: 0.2rem 0.2rem 0.2rem 0; border: 0; background: none; text-align: left; }
h2 button::before { content: "▸" / ""; display: inline-block; width: 1.1em; color: var(--soft); }
h2 [aria-expanded="true"]::before { content: "▾" / ""; }
svg { width: 9rem; fill: var(--note); border-bottom: 1px solid var(--line); }
.failed { fill: var(--bad); }
.error { margin-top: 0.4rem; color: var(--bad); }
.details {
  display: grid; grid-template-columns: 3fr 2fr 3fr; gap: 0.9rem 2.5rem;
  margin-top: 0.7rem; padding-top: 0.8rem; border-top: 1px solid var(--line);
}
.actions, .wide, pre { grid-column: 1 / -1; }
.actions { flex-wrap: wrap; }
.details li > span:first-child { margin-right: auto; }
a { color: var(--note); }
pre { padding: 0.7rem; border-radius: 0.4rem; background: var(--page); font-size: 0.87rem; white-space: pre-wrap; }
.details li { padding: 0.3rem 0; }
nav { justify-content: center; margin-top: 1rem; }
form { flex-wrap: wrap; }
#empty, #no-match { padding: 3rem 1.5rem; text-align: center; }
#empty p { max-width: 38rem; margin: 0.6rem auto 0; }
#notice { position: fixed; inset: auto 1rem 1rem auto; max-width: min(32rem, 90vw); box-shadow: 0 4px 20px #0004; }
#notice:empty { padding: 0; border: 0; }
@media (max-width: 62rem) {
  .summary, .details { grid-template-columns: minmax(0, 1fr); }
}
@media (max-width: 36rem) {
  body { padding: 0.75rem; }
  .summary dl { grid-template-columns: repeat(3, 1fr); }
  button, input { min-height: 2.75rem; }
}
`;
