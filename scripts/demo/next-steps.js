import { DELAY_MS } from './nodes.js';
import { DEMO_IDENTITY } from './source.js';

const WINDOWS = process.platform === 'win32';
const EDITOR_NOTE = ` "Git DHT: Show Regions" draws the regions. The editor shares this agent, and its
delays, if its first window is started from the terminal that has GIT_DHT_HOME.`;

/** Quotes one word for a POSIX shell, or on Windows for PowerShell. */
function quoted(word) {
  if (/^[\w./:-]+$/.test(word) && !WINDOWS) return word;
  return `'${word.replaceAll("'", WINDOWS ? "''" : "'\\''")}'`;
}

function regionTable(regions, path) {
  const width = Math.max(...regions.map(({ name }) => name.length));
  const notes = ['the home', 'a replica, where you are'];
  const rows = regions.map(
    ({ name, url, pid }, at) =>
      `  ${name.padEnd(width)}  ${url}/${path}  process ${pid}, ${notes[at] ?? 'a replica'}`,
  );
  return `
${rows.join('\n')}

All regions are on this machine. To simulate distance, ${DELAY_MS} ms are added to each round trip between two regions,
and between the agent and any region but ${regions[1].name}. Stock git and "git dht repo" have no such delay.
`;
}

function regionSteps(regions, url) {
  const [, near, far = near] = regions;
  const outcome =
    near === far
      ? 'It is the home now, so the other region refuses to read, and says why'
      : 'The agent changes to another';
  return `
See each region's copy, and the path that the agent uses:

    git dht health

Have ${regions.at(-1).name} always keep a replica, then make ${far.name} the home:

    git dht repo place ${url} ${regions.at(-1).name}
    git dht repo move ${url} ${far.name}

Stop ${near.name}, the region that the agent uses. ${outcome}:

    ${WINDOWS ? 'Stop-Process' : 'kill'} ${near.pid}

Run "git dht health" again to see that. Enter in this terminal starts the region again.
`;
}

/** Returns the instructions for the user. Commands, and nothing else, are indented by four spaces. */
export function nextSteps({ url, regions, path, bin, agentHome, folder, clone, teammate, hasIdentity }) {
  const environment = WINDOWS
    ? [`$env:PATH = ${quoted(`${bin};`)} + $env:PATH`, `$env:GIT_DHT_HOME = ${quoted(agentHome)}`]
    : [`export PATH=${quoted(bin)}:"$PATH"`, `export GIT_DHT_HOME=${quoted(agentHome)}`];
  const git = ['git', ...(hasIdentity ? [] : DEMO_IDENTITY)].join(' ');
  const elsewhere = regions && (regions[2] ?? regions[0]);
  return `
Git DHT is running.

  URL    ${url}
  Clone  ${clone}
${regions ? regionTable(regions, path) : ''}
In another terminal, push as a teammate ${elsewhere ? `in ${elsewhere.name} ` : ''}would, with stock git:

    git clone ${elsewhere ? `${elsewhere.url}/${path}` : url} ${quoted(teammate)}
    cd ${quoted(teammate)}
    echo hello >> git-dht-demo.txt
    git add --force git-dht-demo.txt
    ${git} commit -m "Say hello"
    git push

The prefetch appears below at once. A pull in the clone then has nothing left to download:

    cd ${quoted(clone)}
    git pull

To use "git dht" with this agent:

    ${environment.join('\n    ')}
    git dht status
${regions ? regionSteps(regions, url) : ''}
To watch it in VS Code, run "npm run package" in the checkout, then "code --install-extension git-dht.vsix",
and open the clone.${regions ? EDITOR_NOTE : ''}

Ctrl-C stops everything and deletes ${folder}, with both clones.
`;
}
