import { ask } from './dialogs.ts';

const EXAMPLE = 'https://HOST/TEAM/NAME.git';

function checkHttpUrl(text: string): string | undefined {
  if (!/^https?:\/\/\S+$/i.test(text) || !URL.canParse(text)) return `Enter a URL such as ${EXAMPLE}`;
  const { pathname, password } = new URL(text);
  if (pathname === '/') return `Add the repository's name, as in ${EXAMPLE}`;
  return password ? 'Leave the token out of the URL. You will be asked for it.' : undefined;
}

const SSH = /^(ssh:\/\/[^\s/]+\/|[\w.-]+@[\w.-]+:)\S+$/;

/** Asks for the URL of a repository on a cluster or, with `anyHost`, on any Git host. */
export function askUrl(title: string, prompt: string, { anyHost = false } = {}): Promise<string | undefined> {
  const check = (text: string): string | undefined =>
    anyHost && SSH.test(text) ? undefined : checkHttpUrl(text);
  return ask({ title, prompt, placeholder: EXAMPLE, check });
}
