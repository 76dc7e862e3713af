import { DEMO_IDENTITY } from './source.js';

const WINDOWS = process.platform === 'win32';

/** Quotes one word for a POSIX shell, or on Windows for PowerShell. */
function quoted(word) {
  if (/^[\w./:-]+$/.test(word) && !WINDOWS) return word;
  return `'${word.replaceAll("'", WINDOWS ? "''" : "'\\''")}'`;
}

/** Returns the instructions for the user. Commands, and nothing else, are indented by four spaces. */
export function nextSteps({ url, bin, home, folder, clone, teammate, hasIdentity }) {
  const environment = WINDOWS
    ? [`$env:PATH = ${quoted(`${bin};`)} + $env:PATH`, `$env:GIT_DHT_HOME = ${quoted(home)}`]
    : [`export PATH=${quoted(bin)}:"$PATH"`, `export GIT_DHT_HOME=${quoted(home)}`];
  const git = ['git', ...(hasIdentity ? [] : DEMO_IDENTITY)].join(' ');
  return `
Git DHT is running.

  URL    ${url}
  Clone  ${clone}

In another terminal, push as a teammate would, with stock git:

    git clone ${url} ${quoted(teammate)}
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

To watch it in VS Code, run "npm run package" in the checkout, then "code --install-extension git-dht.vsix",
and open the clone.

Ctrl-C stops everything and deletes ${folder}, with both clones.
`;
}
