import { FIRST_DATE } from './author.ts';
import type { Clone, Episode } from './episode.ts';

/** Two of them cannot exist together. */
const BRANCHES = ['main', 'main', 'topic', 'größe', 'fix', 'fix/crash'].map((name) => `refs/heads/${name}`);
const FILTERS = [
  'blob:none',
  'blob:limit=100',
  'tree:0',
  'tree:1',
  'tree:2',
  'combine:tree:3+blob:limit=100',
];
const MAX_CLONES = 4;

/** Gives false, having done nothing, if it does not apply to the clone or to the servers' refs. */
type Operation = (episode: Episode, clone: Clone) => Promise<unknown> | false;

const served = ({ refs }: Episode, prefix: string) =>
  Object.keys(refs).filter((name) => name.startsWith(prefix));
const tracking = (branch: string) => branch.replace('heads', 'remotes/origin');

/** The commits that the clone's refs reach. */
function commitsOf({ author }: Episode, clone: Clone) {
  const reached = author.reach(Object.values(clone.refs), clone.shallows);
  return [...reached].filter((id) => author.type(id) === 'commit' && clone.objects.includes(id));
}

/** Adds one to three commits to `start`, of which some are merges. */
function work(episode: Episode, clone: Clone, start: string | undefined) {
  const { random, author } = episode;
  let tip = start;
  for (let left = 1 + random.below(3); left > 0; left--) {
    const merged = random.sample(commitsOf(episode, clone), random.chance(0.25) ? 1 : 0);
    tip = episode.store(clone, author.commit([...new Set([...(tip ? [tip] : []), ...merged])]));
  }
  episode.setRef(clone, 'refs/heads/work', tip!);
  return tip!;
}

function advance(episode: Episode, clone: Clone, branch: string) {
  const start = clone.refs[tracking(branch)] ?? episode.random.pick(commitsOf(episode, clone));
  return `${work(episode, clone, start)}:${branch}`;
}

function push(episode: Episode, clone: Clone, ...args: string[]) {
  const option = episode.random.chance(0.1) ? ['--push-option=a b'] : [];
  // The reason for a refusal is in each server's own words.
  const results = (stdout: string) =>
    stdout.replace(/^To .*\n/, '').replace(/(\[remote rejected\]).*/g, '$1');
  return episode.run(clone, ['push', '--porcelain', ...option, 'origin', ...args], results);
}

function pushSeveral(episode: Episode, clone: Clone, flags: string[]) {
  const { random } = episode;
  const refspecs = random
    .sample([...new Set(BRANCHES)], 2 + random.below(2))
    .map((branch) => (random.chance(0.6) ? '+' : '') + advance(episode, clone, branch));
  const deleted = random.sample(served(episode, 'refs/tags/'), random.below(2));
  return push(episode, clone, ...flags, ...refspecs, ...deleted.map((name) => `:${name}`));
}

function fetch(episode: Episode, clone: Clone, ...flags: string[]) {
  const { random } = episode;
  const branch = random.pick(served(episode, 'refs/heads/'));
  const what = random.pick([
    [],
    [],
    [],
    ['--tags', '--force'],
    ['--no-tags'],
    [`+${branch}:${tracking(branch)}`],
  ]);
  return episode.run(clone, ['fetch', '-q', '--prune', ...flags, 'origin', ...what]);
}

async function clone(episode: Episode, flags: string[], filter?: string) {
  const { random, clones } = episode;
  const made = episode.newClone(filter);
  const branch = random.pick(served(episode, 'refs/')).replace(/^refs\/\w+\//, '');
  const scope = random.pick([[], ['--no-single-branch'], ['--single-branch', `--branch=${branch}`]]);
  const options = [...flags, ...scope, ...(filter ? [`--filter=${filter}`] : [])];
  await episode.run(made, ['clone', '-qn', '--template=', ...options, 'URL', made.name]);
  if (!episode.failed && clones.push(made) > MAX_CLONES) clones.splice(random.below(MAX_CLONES), 1);
}

const depth = ({ random }: Episode) => `--depth=${1 + random.below(4)}`;

function since({ random, author, refs }: Episode) {
  const dates = [...author.reach(Object.values(refs))].flatMap((id) => author.objects.get(id)!.date ?? []);
  return `--shallow-since=@${random.pick([FIRST_DATE, ...dates])}`;
}

function exclude(episode: Episode) {
  const name = episode.random.pick(['HEAD', ...served(episode, 'refs/')]);
  return `--shallow-exclude=${episode.random.chance(0.5) ? name : name.replace(/^refs\/\w+\//, '')}`;
}

async function keepHouse(episode: Episode, job: string) {
  episode.log.push(`the node: ${job}`);
  episode.failed = false;
  await episode.client.ask({ [job]: {} });
  await episode.compareServers();
}

/** Each with its weight. */
export const OPERATIONS: Record<string, [number, Operation]> = {
  clone: [2, (episode) => clone(episode, [])],
  'shallow clone': [
    4,
    (episode) => clone(episode, [episode.random.pick([depth, depth, since, exclude])(episode)]),
  ],
  'partial clone': [
    3,
    (episode) =>
      clone(episode, episode.random.chance(0.3) ? [depth(episode)] : [], episode.random.pick(FILTERS)),
  ],
  fetch: [14, fetch],
  depth: [3, (episode, at) => fetch(episode, at, depth(episode))],
  deepen: [
    8,
    (episode, at) => at.shallows.length > 0 && fetch(episode, at, `--deepen=${1 + episode.random.below(3)}`),
  ],
  since: [3, (episode, at) => fetch(episode, at, since(episode))],
  exclude: [3, (episode, at) => fetch(episode, at, exclude(episode))],
  unshallow: [6, (episode, at) => at.shallows.length > 0 && fetch(episode, at, '--unshallow')],
  'lazy fetch': [
    16,
    (episode, at) => {
      const { author, random, refs } = episode;
      const offered = author.reach(Object.values(refs));
      const promised = [...author.reach(commitsOf(episode, at), at.shallows)];
      const lacking = promised.filter((id) => offered.has(id) && !at.objects.includes(id));
      return (
        Boolean(at.filter) && lacking.length > 0 && episode.run(at, ['cat-file', '-p', random.pick(lacking)])
      );
    },
  ],
  'negotiate-only': [
    3,
    (episode, at) => {
      const { author, refs } = episode;
      const tip = work(episode, at, episode.random.pick(commitsOf(episode, at)));
      const offered = author.reach(Object.values(refs));
      const common = (stdout: string, gits: string) => {
        const reached = [...author.reach(stdout.split('\n'), at.shallows)].filter((id) => offered.has(id));
        // Git also keeps the objects of a push that it refused. Once it names one, its client asks other questions.
        return gits.split('\n').some((id) => id && !offered.has(id)) ? reached.length > 0 : reached.sort();
      };
      episode.version = 2;
      return episode.run(at, ['fetch', '--negotiate-only', `--negotiation-tip=${tip}`, 'origin'], common);
    },
  ],
  'ls-remote': [
    3,
    (episode, at) =>
      episode.run(at, ['ls-remote', episode.random.pick(['--symref', '--tags', '--heads']), 'origin']),
  ],
  push: [12, (episode, at) => push(episode, at, advance(episode, at, episode.random.pick(BRANCHES)))],
  force: [
    6,
    (episode, at) => {
      const { random } = episode;
      const start = random.chance(0.1) ? undefined : random.pick(commitsOf(episode, at));
      const tip = start && random.chance(0.3) ? start : work(episode, at, start);
      return push(
        episode,
        at,
        random.pick(['--force', '--force-with-lease']),
        `${tip}:${random.pick(BRANCHES)}`,
      );
    },
  ],
  delete: [4, (episode, at) => push(episode, at, `:${episode.random.pick(served(episode, 'refs/'))}`)],
  atomic: [3, (episode, at) => pushSeveral(episode, at, ['--atomic'])],
  'several refs': [3, (episode, at) => pushSeveral(episode, at, [])],
  tag: [
    6,
    (episode, at) => {
      const { random, author } = episode;
      const held = [...author.reach(Object.values(at.refs), at.shallows)].filter((id) =>
        at.objects.includes(id),
      );
      let id = random.pick(random.chance(0.75) ? commitsOf(episode, at) : held);
      if (!id) return false;
      const name = `v${random.below(6)}`;
      for (let layers = random.pick([0, 1, 1, 2]); layers > 0; layers--)
        id = episode.store(at, author.tag(name, id));
      return push(episode, at, `${random.pick(['', '+'])}${id}:refs/tags/${name}`);
    },
  ],
  repack: [1, (episode) => keepHouse(episode, 'repack')],
  gc: [1, (episode) => keepHouse(episode, 'gc')],
};
