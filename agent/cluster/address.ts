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
