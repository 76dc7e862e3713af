// A tour uses every method of the API, every command with JSON output and every route once, and records the answers.
// A release by itself gives the record that each mix of versions is compared with.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import type { AgentClient } from '../../agent/client/index.ts';
import { until } from '../cluster/servers.ts';
import { expectMirror } from '../integration/node/fixtures.ts';
import { TestAgent } from '../support/agent.ts';
import { NodeProcess } from '../support/node-process.ts';
import { Sandbox } from '../support/sandbox.ts';
import { HOSTED, plainHost } from '../support/upstream.ts';
import { CURRENT, type Build } from './releases.ts';

export interface Versions {
  /** The command line, the remote helper and the client library. */
  client: Build;
  agent: Build;
  node: Build;
}

/** Only the type of these is recorded. */
const VARYING_TEXT = [
  // Text for people, and choices that a later version may make differently.
  /\.(message|problem|warning|fix|refusal|reason|strategy|version|softwareVersion)$/,
  // Random values, times, and names that are made from them.
  /\.(locator|secret|token|nextPage|time|created|expires|(nodes|local)\[\]\.name)$/,
  /^[^.]*pack.*\.(id|name)$/i,
  // A busy machine makes a node "degraded".
  /health[^.]*\.repositor(y|ies\[\])\.state$/,
];
/** The numbers that count something exact. The others are times and sizes. */
const EXACT_NUMBER =
  /\.(version|total|commits|dropped|size|intervalSeconds|problemCount|status|format|refCount)$/;

/** One run of the tour, in a sandbox of its own. It ends with `box.dispose()`. */
class Tour {
  /** What the client was told, as in surface.ts. */
  readonly answers: string[] = [];
  /** What the node showed to its operator. This also depends on which requests the agent made. */
  readonly monitoring: string[] = [];
  readonly box = new Sandbox();
  readonly agent = new TestAgent(this.box);
  readonly work = this.box.path('work');
  node: NodeProcess;
  library: Awaited<ReturnType<Build['clientLibrary']>>;
  client: AgentClient;
  private readonly events = [];

  get url() {
    return this.node.repo();
  }

  async start(versions: Versions) {
    const { box } = this;
    // With fixed dates, every tour makes the same commits.
    box.env.GIT_AUTHOR_DATE = box.env.GIT_COMMITTER_DATE = '1700000000 +0000';
    const flags = ['--mirror-protocols', 'http', '--region', 'west', '--audit-log', box.path('audit.jsonl')];
    this.node = await versions.node.serve(new NodeProcess(box, undefined, flags));
    await versions.agent.run(box, 'git-dht', 'agent', 'start');
    versions.client.putOnPath(box);
    this.library = await versions.client.clientLibrary();
    this.client = (await this.library.AgentClient.join({ home: this.agent.home }))!;
    box.defer(() => this.client.close());
    this.client.onEvent((event) => this.events.push(event));
  }

  record(path: string, value: unknown, facts = this.answers) {
    if (Array.isArray(value)) {
      facts.push(`${path}: array`);
      if (path.endsWith('.problems')) return;
      for (const item of value) this.record(`${path}[]`, item, facts);
    } else if (value && typeof value === 'object') {
      for (const [key, item] of Object.entries(value)) this.record(`${path}.${key}`, item, facts);
    } else if (value !== undefined) {
      const exact =
        typeof value === 'number'
          ? EXACT_NUMBER.test(path)
          : !VARYING_TEXT.some((pattern) => pattern.test(path));
      const text = JSON.stringify(value)
        .replaceAll(this.box.root, 'SANDBOX')
        .replace(/127\.0\.0\.1:\d+/g, 'HOST');
      facts.push(exact ? `${path} = ${text}` : `${path}: ${typeof value}`);
    }
  }

  /** `label` is the name of the method, and then any words that tell this call from others. */
  async call(label: string, params = {}) {
    const result = await this.client.call(label.split(' ')[0], params);
    this.record(label, result);
    return result;
  }

  /** The same for a call that must fail. Returns the error's message. */
  async fail(label: string, params = {}): Promise<string> {
    const error = await this.client.call(label.split(' ')[0], params).then(
      () => expect.unreachable(`${label} must fail`),
      (error) => error,
    );
    this.record(label, { name: error.name, code: error.code });
    return error.message;
  }

  /** Runs `git dht COMMAND --json`, which must succeed. */
  async json(command: string, ...args: string[]) {
    const output = JSON.parse(await this.agent.dht('work', ...command.split(' '), ...args, '--json'));
    this.record(`git dht ${command}`, output);
    return output;
  }

  /** Runs `cause`, and waits for an event of this type that satisfies `wanted`. */
  async event(type: string, cause: () => unknown, wanted = (event) => Boolean(event)) {
    const from = this.events.length;
    await cause();
    const find = () => this.events.slice(from).find((event) => event.type === type && wanted(event));
    this.record(`event ${type}`, await until(`the event ${type} comes`, find, 60));
  }

  /** Waits until the remote `origin` of a repository is in this state, and returns its status. */
  reach(repository: string, state: string) {
    const remote = async () =>
      (await this.client.call('status', { path: this.box.path(repository) })).repositories[0].remotes[0];
    return until(
      `${repository} is ${state}`,
      () => remote().then((each) => each.state === state && each),
      60,
    );
  }

  /** Calls a method that makes a repository connect. Its state is recorded only when that has settled. */
  async connect(method: string, repository: string, params = {}) {
    const result = await this.client.call(method, { path: this.box.path(repository), ...params });
    await this.reach(repository, 'live');
    await this.agent.dht(repository, 'prefetch');
    const { state, remotes } = await this.agent.status(repository);
    this.record(method, { ...result, state, remotes, message: undefined });
  }

  /** A teammate pushes with stock git. */
  async push(files: Record<string, string>) {
    const id = await this.box.commit('teammate', files);
    await this.box.git('teammate', 'push', '-q', '--force', this.url, 'main');
    return id;
  }
}

export async function takeTour(versions: Versions) {
  const tour = new Tour();
  try {
    await tour.start(versions);
    const { pid } = await tour.call('info');
    await cloneAndPrefetch(tour);
    await useRemoteHelper(tour);
    await restoreFromHistory(tour);
    await managePacks(tour);
    await manageRepositories(tour);
    await followUpstream(tour, versions.node);
    await printJson(tour);
    await probeRoutes(tour);
    const token = await signIn(tour, versions.node);
    await readMonitoring(tour, token);
    // No command may have replaced the agent by one of its own version.
    expect((await tour.json('agent status')).pid).toBe(pid);
    await tour.event('unregistered', () => tour.call('unregister', { path: tour.work }));
    await tour.client.stopAgent();
    return { answers: tour.answers, monitoring: tour.monitoring };
  } finally {
    await tour.box.dispose();
  }
}

async function cloneAndPrefetch(tour: Tour) {
  const { box, agent, url, work: path } = tour;
  await box.git('.', 'init', '-q', 'teammate');
  const first = await tour.push({ file: 'first' });
  await tour.call('subscribe');
  await tour.call('checkConnection', { url });
  await tour.call('clone', { url, path: box.path('bare.git'), bare: true });
  await tour.call('unregister bare', { path: box.path('bare.git') });
  await agent.dht('.', 'clone', url, 'work');
  expect(await box.git('work', 'rev-parse', 'HEAD')).toBe(first);
  await tour.reach('work', 'live');
  await agent.dht('work', 'prefetch');
  await tour.call('locate', { path });
  await tour.call('clusterRemotes', { path });
  await tour.call('attend', { path });

  let second: string;
  await tour.event(
    'prefetched',
    async () => (second = await tour.push({ file: 'second' })),
    ({ moved }) => moved.some(({ newId }) => newId === second),
  );
  await agent.reaches('work', second);
  await tour.call('commits', { path, from: first, to: second, limit: 10 });
  const { files } = await tour.call('changedFiles', { path, from: first, to: second, limit: 10 });
  await tour.call('fileContent', { path, id: files[0].after.id });
  await tour.fail('fileContent of an unknown id', { path, id: '1'.repeat(40) });
  await box.git('teammate', 'reset', '-q', '--hard', first);
  await tour.event('incoming', async () => {
    await tour.call('incomingBranches', { path, limit: 10 });
    await tour.event('upstreamForced', () => tour.push({ file: 'rewritten' }));
  });

  await tour.call('register', { path });
  await tour.call('setBranches', { path, branches: ['main'] });
  await tour.event(
    'status',
    () => tour.call('pause', { path }),
    ({ repository }) => repository.paused,
  );
  await tour.push({ other: 'while paused' });
  await tour.call('prefetch', { path });
  await tour.call('status', { path });
  await tour.fail('status outside a repository', { path: box.root });
  await tour.fail('pause of an unregistered repository', { path: box.path('teammate') });
  await tour.fail('noSuchMethod');
}

/** The helper falls back to plain HTTP without a word, so each step checks that the agent did the transfer. */
async function useRemoteHelper(tour: Tour) {
  const { box, agent, url } = tour;
  async function expectExchange(repository: string, kind: string) {
    const { exchange } = await tour.call(`explain of a ${kind}`, { path: box.path(repository) });
    expect(exchange).toMatchObject({ kind, origin: 'git' });
  }
  await tour.event('exchange', () => box.git('.', 'clone', '-q', `dht::${url}`, 'helped'));
  await tour.push({ other: 'for the helper' });
  await tour.event('exchange', () => box.git('helped', 'pull', '-q'));
  await expectExchange('helped', 'fetch');
  await box.commit('helped', { other: 'from the helper' });
  await box.git('helped', 'tag', '-m', 'a tag', 'v1');
  const push = () => box.git('helped', 'push', '-q', 'origin', 'main', 'main:topic', 'v1');
  await tour.event('exchange', push);
  await expectExchange('helped', 'push');

  await box.git('work', 'pull', '-q');
  await box.commit('work', { other: 'from git dht push' });
  await tour.event('exchange', () => agent.dht('work', 'push', '-q'));
  await expectExchange('work', 'push');
  await box.git('teammate', 'pull', '-q', '--tags', url, 'main');
  await box.git('teammate', 'branch', 'topic', 'main~');
  await expectMirror(box, url, 'teammate');
  await expectMirror(box, `dht::${url}`, 'teammate');

  await tour.call('protectRefs', { url, add: ['main'] });
  const forced = await box.tryGit('helped', ['push', '--force', 'origin', 'main']);
  expect(forced.stderr).toMatch(/remote rejected.*protected/);
  const missing = await box.tryGit('.', ['ls-remote', `dht::${tour.node.repo('team/missing')}`]);
  tour.record('the helper', { forced: { status: forced.status }, missing: { status: missing.status } });
}

async function restoreFromHistory(tour: Tour) {
  const { box, agent, url, work: path } = tour;
  const id = await box.git('teammate', 'rev-parse', 'topic');
  await box.git('helped', 'push', '-q', 'origin', ':topic');
  await tour.call('clusterRefs', { path });
  const { updates, nextPage } = await tour.call('history', { path, limit: 1 });
  await tour.call('history continued', { path, page: nextPage });
  const deletion = { path, ref: 'refs/heads/topic', version: updates[0].version };
  await tour.call('planRestore', deletion);
  await tour.fail('planRestore of an unknown version', { ...deletion, version: 999 });
  await tour.fail('restore over another value', { ...deletion, expectedId: id });
  await tour.fail('history with a bad page', { path, page: 'bad' });
  await tour.call('restore', deletion);
  await tour.call('downloadObjects', { path, ids: [id] });
  await tour.call('createBranch', { path, branch: 'rescued', id });
  await tour.fail('createBranch twice', { path, branch: 'rescued', id });
  await box.git('helped', 'push', '-q', 'origin', ':topic');
  await agent.dht('work', 'restore', 'topic', String(deletion.version));
  expect(await box.git('.', 'ls-remote', url, 'topic')).toContain(id);
}

async function managePacks(tour: Tour) {
  const { url } = tour;
  await tour.call('repack', { url });
  await tour.call('gc', { url });
  await tour.call('scrub', { url });
  const { id } = await tour.call('downloadPack', { url, pin: true });
  await tour.call('packs', { url });
  await tour.fail('evictPacks of a pinned pack', { id });
  await tour.call('pinPack', { id, pinned: false });
  await tour.call('evictPacks', { id });
  await tour.fail('pinPack of an unknown pack', { id, pinned: true });
  await tour.call('packCache', { limit: 2 ** 30 });
  await tour.call('health', { url });
  for (const [method, type] of Object.entries({ watchPacks: 'packs', watchHealth: 'health' })) {
    const aborter = new AbortController();
    let ended: Promise<unknown>;
    await tour.event(type, () => {
      ended = tour.client.call(method, { url }, { signal: aborter.signal }).catch((error) => error.code);
    });
    aborter.abort();
    tour.record(method, await ended);
  }
}

async function manageRepositories(tour: Tour) {
  const { box, node, url } = tour;
  await tour.call('createRepository', { url: node.repo('team/new'), objectFormat: 'sha256' });
  await tour.fail('createRepository twice', { url: node.repo('team/new') });
  await tour.fail('renameRepository to a taken name', { url: node.repo('team/new'), name: 'team/project' });
  await tour.fail('renameRepository to a bad name', { url: node.repo('team/new'), name: 'two words' });
  await tour.call('renameRepository', { url: node.repo('team/new'), name: 'team/renamed' });
  await tour.call('listRepositories', { url: node.url });
  await tour.call('deleteRepository', { url: node.repo('team/renamed') });
  await tour.fail('clone of a missing repository', {
    url: node.repo('team/renamed'),
    path: box.path('missing'),
    bare: false,
  });
  await tour.call('setHead', { url, branch: 'topic' });
  await tour.fail('setHead to a missing branch', { url, branch: 'missing' });
  await tour.fail('stopMirror of an ordinary repository', { url });

  await box.git('.', 'init', '-q', 'early');
  await box.git('early', 'remote', 'add', 'origin', node.repo('team/later'));
  await tour.agent.dht('early', 'register');
  await tour.reach('early', 'missing');
  await tour.agent.dht('early', 'unregister');
}

async function followUpstream(tour: Tour, nodeBuild: Build) {
  const { box, agent, node } = tour;
  const host = await plainHost(box);
  const url = node.repo('team/mirror');
  const path = box.path('mirrored');
  await agent.dht('.', 'clone', host.url, 'mirrored');
  await tour.reach('mirrored', 'live');
  await host.push({ file: 'polled' });
  await agent.dht('mirrored', 'prefetch');
  for (const method of ['status', 'history', 'packs', 'health'])
    await tour.call(`${method} of a plain remote`, { path });
  await tour.fail('checkConnection to a plain remote', { url: host.url });
  expect(await tour.fail('registerVia before the mirror exists', { path, via: url })).toContain(
    'repo mirror',
  );

  // The extension of the first release asks for the upstream's token when it sees these words.
  const upstreamRefused = /refuses the credentials|has no such repository/;
  const request = { url, upstream: host.url };
  host.status = 404;
  expect(await tour.fail('mirrorRepository of a missing upstream', request)).toMatch(upstreamRefused);
  Object.assign(host, { status: 0, password: 'secret' });
  expect(await tour.fail('mirrorRepository without a password', request)).toMatch(upstreamRefused);
  await tour.fail('mirrorRepository by a forbidden protocol', { url, upstream: box.path('served') });
  const upstream = tour.library.withPassword(host.url, host.password);
  await tour.fail('mirrorRepository over content', { url: tour.url, upstream });
  const { webhook } = await tour.call('mirrorRepository', { url, upstream });
  await tour.call('health of a mirror', { url });
  await tour.call('clone of a mirror', { url, path: box.path('mirror.git'), bare: true });
  await agent.dht('mirror.git', 'unregister');

  await tour.connect('registerVia', 'mirrored', { via: url });
  const id = await host.push({ file: 'mirrored' });
  const hook = (secret: string) => ({ method: 'POST', headers: { 'x-gitlab-token': secret } });
  await probe(tour, 'the webhook with a wrong secret', webhook.url, hook('wrong'));
  await probe(tour, 'the webhook', webhook.url, hook(webhook.secret));
  await agent.reaches('mirrored', id);

  // A node of the first release refuses this push and names the host. A later one forwards it, and the host wants a login.
  const pushed = await box.tryGit('source', ['push', `dht::${url}`, 'main:topic']);
  expect(pushed.stderr).toContain(nodeBuild === CURRENT ? 'could not read Username' : host.url);
  tour.record('a push to a mirror', { failed: pushed.status !== 0 });
  if (nodeBuild !== CURRENT) expect(pushed.status).toBe(1);
  else {
    // The mirror does not follow this ref, so its version stays that of the other tours.
    const signedIn = `dht::${tour.library.withPassword(url, host.password)}`;
    await box.git('source', 'push', '-q', signedIn, 'main:refs/review/one');
    expect(await box.git(HOSTED, 'rev-parse', 'refs/review/one')).toBe(id);
  }
  expect(await tour.fail('setHead of a mirror', { url, branch: 'main' })).toContain(host.url);
  await tour.call('stopMirror', { url });
  await box.git('source', 'push', '-q', `dht::${url}`, 'main:topic');
  await agent.dht('mirrored', 'unregister');
}

async function printJson(tour: Tour) {
  await tour.connect('resume', 'work');
  for (const command of ['status', 'explain', 'history', 'health', 'packs list', 'doctor'])
    await tour.json(command);
  await tour.json('repo list', tour.node.url);
}

async function probe(tour: Tour, label: string, url: string, request?: RequestInit) {
  const response = await fetch(url, request);
  const { status, headers } = response;
  tour.record(label, { status, type: headers.get('content-type'), realm: headers.get('www-authenticate') });
  return response.text();
}

async function probeRoutes(tour: Tour) {
  const { node, url } = tour;
  for (const route of [
    '/-/live',
    '/-/ready',
    '/-/metrics',
    `/-/identity?challenge=${'0'.repeat(64)}`,
    '/-/none',
  ])
    await probe(tour, route.split('?')[0], node.url + route);
  for (const service of ['git-upload-pack', 'git-receive-pack']) {
    expect(await probe(tour, `info/refs of ${service}`, `${url}/info/refs?service=${service}`)).toContain(
      'git-dht=1',
    );
    const headers = { 'content-type': `application/x-${service}-request` };
    await probe(tour, service, `${url}/${service}`, { method: 'POST', headers, body: '0000' });
  }
}

/** The node gets its first token. Each client must see that it has to sign in, and work again when it has. */
async function signIn(tour: Tour, nodeBuild: Build) {
  const { box, agent, node, url, work: path } = tour;
  const token = (...args: string[]) =>
    nodeBuild.run(box, 'git-dht-node', 'token', ...args, '--data', node.data);
  async function store(password: string) {
    const input = `url=${url}\nusername=git\npassword=${password}\n\n`;
    await box.gitBytes('.', ['credential', 'approve'], { input });
    await tour.call('forgetCredentials', { url });
  }
  const admin = await token('create', 'Admin', 'admin:*');
  const reader = await token('create', 'Reader', 'read:*', '--expires', '1d');
  const { tokens } = JSON.parse(await token('list', '--json'));
  tour.record('git-dht-node token list', { tokens: tokens.map((each) => ({ ...each, id: typeof each.id })) });

  expect(await tour.reach('work', 'paused')).toMatchObject({ pausedBy: 'credentials' });
  await probe(tour, 'a request without a token', `${url}/info/refs?service=git-upload-pack`);
  await tour.fail('history without a token', { path });
  await tour.call('prefetch without a token', { path });
  await tour.call('clusterRemotes without a token', { path });
  const { findings } = JSON.parse((await agent.tryDht('work', 'doctor', '--json')).stdout);
  expect(findings).toContainEqual(expect.objectContaining({ check: 'credentials', state: 'problem' }));
  // The helper leaves this to git, which can ask for a password.
  const env = { GIT_ASKPASS: 'echo' };
  expect((await box.tryGit('helped', ['fetch'], { env })).stderr).toContain('Authentication failed');

  await box.git('.', 'config', '--global', 'credential.helper', 'store');
  await store('wrong');
  await tour.fail('history with a wrong token', { path });
  await store(reader);
  await agent.dht('work', 'prefetch');
  await tour.reach('work', 'live');
  await tour.fail('setHead without the right', { url, branch: 'main' });
  const denied = await box.tryGit('helped', ['push', 'origin', 'main:denied']);
  tour.record('a push without the right', { status: denied.status });
  await store(admin);
  await box.git('helped', 'push', '-q', 'origin', 'main:allowed');
  await tour.call('history with a token', { path, limit: 1 });
  return admin;
}

async function readMonitoring(tour: Tour, token: string) {
  const headers = { authorization: `Bearer ${token}` };
  const metrics = await (await fetch(`${tour.node.url}/-/metrics`, { headers })).text();
  tour.monitoring.push(...metrics.match(/^# TYPE .*/gm));
  for (const [, name, labels] of metrics.matchAll(/^(\w+)\{(.*)\}/gm)) {
    // Whether a call ends as OK or as CANCELLED depends on which side closes first.
    const stable = labels.replace(/outcome="\w+"/, 'outcome').split(',');
    tour.monitoring.push(...stable.map((label) => `${name} ${label}`));
  }
  for (const line of readFileSync(tour.box.path('audit.jsonl'), 'utf8').trim().split('\n')) {
    const { operation, outcome, who, token, repository, ...details } = JSON.parse(line);
    // The agent makes some requests by itself, so their operation says nothing about who made them or where.
    tour.record('audit', { who, token, repository, outcome: typeof outcome }, tour.monitoring);
    tour.record(`audit of ${operation}`, details, tour.monitoring);
  }
}
