// Derives the addresses of a host's web pages from a remote's URL.
import { BRANCHES } from '../../shared/git/ref-name.ts';
import { parseGitUrl } from '../../shared/protocol/git-url.ts';

/** The paths of a commit's and a branch's page. GitHub, GitLab, Gitea and Forgejo all serve the default commit path. */
const LAYOUTS: [host: RegExp, commit: string, branch?: string][] = [
  [/(^|\.)github\./, '/commit/', '/tree/'],
  [/(^|\.)gitlab\./, '/-/commit/', '/-/tree/'],
  [/^bitbucket\.org$/, '/commits/', '/branch/'],
  [/^codeberg\.org$|(^|\.)(gitea|forgejo)\./, '/commit/', '/src/branch/'],
  [/^dev\.azure\.com$/, '/commit/', '?version=GB'],
  [/./, '/commit/'],
];

/** The repository's page, without credentials. A local path or a remote helper has none. */
function repositoryPage(remoteUrl: string): URL | undefined {
  const { transport, scheme, host, port, path } = parseGitUrl(remoteUrl);
  if (!transport || transport === 'file') return undefined;
  const name = path.replace(/^\/+|(\.git)?\/*$/g, '');
  const azure = host === 'ssh.dev.azure.com' && /^v3\/([^/]+\/[^/]+)\/(.+)/.exec(name);
  const server = (host.includes(':') ? `[${host}]` : host).replace(/^(alt)?ssh\./, '');
  const origin = transport === 'http' ? `${scheme}://${server}${port && `:${port}`}` : `https://${server}`;
  const page = `${origin}/${azure ? `${azure[1]}/_git/${azure[2]}` : name}`;
  return URL.canParse(page) ? new URL(page) : undefined;
}

/** The page of the branch `source` where the host's layout is known, and otherwise that of the commit. */
export function webUrl(remoteUrl: string, id: string, source?: string): string | undefined {
  const page = repositoryPage(remoteUrl);
  if (!page) return undefined;
  const [, commit, branch] = LAYOUTS.find(([host]) => host.test(page.hostname))!;
  if (!branch || !source?.startsWith(BRANCHES)) return page.href + commit + id;
  return page.href + branch + source.slice(BRANCHES.length).split('/').map(encodeURIComponent).join('/');
}
