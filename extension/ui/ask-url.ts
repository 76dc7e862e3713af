import { parseGitUrl, parseHttpUrl } from '../../shared/protocol/git-url.ts';
import { ask } from './dialogs.ts';

const EXAMPLE = 'https://HOST/TEAM/NAME.git';
export const TOKEN_IN_URL = 'Leave the token out of the URL. You will be asked for it.';

function checkHttpUrl(text: string): string | undefined {
  const url = parseHttpUrl(text);
  if (!url || /\s/.test(text)) return `Enter a URL such as ${EXAMPLE}`;
  if (url.pathname === '/') return `Add the repository's name, as in ${EXAMPLE}`;
  return url.password ? TOKEN_IN_URL : undefined;
}

/** The short form must name a user, so that a mistyped HTTP URL is not taken for `HOST:PATH`. */
function isSshUrl(text: string): boolean {
  const { transport, scheme, user, path } = parseGitUrl(text);
  return transport === 'ssh' && !/\s/.test(text) && (scheme ? path.length > 1 : user !== '' && path !== '');
}

/** Asks for the URL of a repository on a cluster or, with `anyHost`, on any Git host. */
export function askUrl(title: string, prompt: string, { anyHost = false } = {}): Promise<string | undefined> {
  const check = (text: string): string | undefined =>
    anyHost && isSshUrl(text) ? undefined : checkHttpUrl(text);
  return ask({ title, prompt, placeholder: EXAMPLE, check });
}
