// Finds the one object that a simple push sends, before the push starts.

/** These flags neither add refs to a push nor depend on the remote's values. */
const HARMLESS_FLAGS = /^(-[uqv]+|--(set-upstream|quiet|verbose|progress|no-progress|porcelain|no-verify))$/;
/** With these settings a push may send more than it names, or something else. */
const WIDENING_SETTINGS = /^(push\.followtags=|push\.default=matching$|remote\..*\.(push|mirror)=)/im;

/** The environment variable that passes the result of `soleSource` to the remote helper. */
export const SOLE_SOURCE_VARIABLE = 'GIT_DHT_SOLE_SOURCE';

/**
 * The id that `git push ARGS` sends, if it certainly pushes one ref, without force. `git` runs a command
 * and returns its output.
 */
export async function soleSource(
  args: string[],
  git: (...words: string[]) => Promise<string>,
): Promise<string | undefined> {
  const words = args.filter((arg) => !HARMLESS_FLAGS.test(arg));
  const [source] = (words.at(1) ?? 'HEAD').split(':');
  if (words.length > 2 || words.some((word) => /^[-+]|\*/.test(word)) || !source) return undefined;
  const [settings, id] = await Promise.all([
    git('config', '--list'),
    // Git's own push explains what is wrong with the name.
    git('rev-parse', '--verify', '--quiet', '--end-of-options', source).catch(() => undefined),
  ]);
  return WIDENING_SETTINGS.test(settings) ? undefined : id;
}
