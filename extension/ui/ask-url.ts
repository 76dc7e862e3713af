import { ask } from './dialogs.ts';

const EXAMPLE = 'https://HOST/TEAM/NAME.git';

function complaint(text: string): string | undefined {
  if (!/^https?:\/\/\S+$/i.test(text) || !URL.canParse(text)) return `Enter a URL such as ${EXAMPLE}`;
  const { pathname, password } = new URL(text);
  if (pathname === '/') return `Add the repository's name, as in ${EXAMPLE}`;
  return password ? 'Leave the token out of the URL. You will be asked for it.' : undefined;
}

/** The URL of a repository on a cluster. */
export function askUrl(title: string, prompt: string): Promise<string | undefined> {
  return ask({ title, prompt, placeholder: EXAMPLE, check: complaint });
}
