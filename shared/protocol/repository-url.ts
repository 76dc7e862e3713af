import { DhtError } from '../errors.ts';

/** The URL at which a remote may be a cluster: undefined unless it is HTTP or HTTPS, with or without `dht::`. */
export function clusterUrl(remoteUrl: string): URL | undefined {
  const text = remoteUrl.replace(/^dht::/, '');
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text)) return undefined;
  const url = new URL(text);
  url.pathname = url.pathname.replace(/\/+$/, '');
  url.hash = '';
  return url;
}

/** A URL that is fit to show and to log. */
export function withoutCredentials(url: string | URL): string {
  return String(url).replace(/:\/\/[^/]*@/, '://');
}

/** The refusal of a URL, as the user gave it, for which there is no `clusterUrl`. */
export function notClusterUrl(
  url: string,
  reason: 'not-a-cluster-url' | 'not-a-cluster' = 'not-a-cluster-url',
): DhtError {
  return new DhtError(
    reason,
    `${withoutCredentials(url)} is not a cluster URL such as https://HOST/TEAM/NAME.git`,
  );
}

/** The name of the repository at a URL's path, such as `team/name`. */
export function repositoryName(path: string): string {
  return path.replace(/^\/|(\.git)?\/?$/g, '');
}
