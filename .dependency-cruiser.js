// The order of the source's folders, which `npm run lint` enforces for type imports too. docs/architecture.md says
// what each folder holds.

/** Each top folder's parts, highest first. A part may import only itself and the parts after it. */
const LAYERS = {
  shared: [
    'rpc/',
    'protocol/',
    'graph/',
    'reftable/',
    'pack/',
    'git/',
    'identity/',
    'async/',
    'generated/',
    '[^/]+$',
  ],
  platform: ['http/', '[^/]+$'],
  server: [
    ...['main\\.ts', 'cli/', 'node\\.ts', 'node-[^/]+$', 'worker-[^/]+$'],
    ...['ssh/', 'websocket/', 'http/'],
    'service/',
    ...['regions/', 'peers/'],
    ...['cache/', 'host/'],
    ...['maintenance/', 'mirror/', 'membership/', 'hooks/'],
    ...['push/', 'fetch/', 'lfs/', 'browse/'],
    'repository/',
    'odb/',
    ...['worker/', 'backend/', 'limits\\.ts'],
  ],
  agent: [
    'client/index\\.ts',
    ...['cli/', 'daemon/', 'remote-helper/'],
    'commands/',
    'inspect/',
    'prefetch/',
    ...['transfer/', 'pack-cache/'],
    'remote/',
    ...['network/', 'credentials/', 'state/'],
    'git/',
    'client/(?!index\\.ts)',
  ],
  extension: [
    'main\\.ts',
    'notices/',
    'features/',
    'commands/',
    'forecast/',
    'ref-graph/',
    'regions/',
    'explain/',
    'views/',
    'ui/',
    'feature\\.ts',
    'model/',
    'package\\.json',
  ],
};

/** What each top folder may import of the others. */
const IMPORTS = {
  shared: [],
  platform: ['shared/'],
  server: ['shared/', 'platform/', 'docs/openapi\\.json'],
  agent: ['shared/', 'platform/'],
  extension: ['shared/', 'platform/', 'agent/client/', 'agent/commands/'],
};

const anyOf = (patterns) => `(?:${patterns.join('|')})`;
const rule = (name, from, to) => ({ name, severity: 'error', from, to });

const folderRules = Object.entries(LAYERS).flatMap(([top, parts]) => [
  ...parts
    .slice(1)
    .map((part, above) =>
      rule(
        'imports-a-higher-folder',
        { path: `^${top}/${part}` },
        { path: parts.slice(0, above + 1).map((higher) => `^${top}/${higher}`) },
      ),
    ),
  rule('folder-has-no-place-in-the-order', { path: `^${top}/`, pathNot: `^${top}/${anyOf(parts)}` }, {}),
  rule(
    'imports-another-top-folder',
    { path: `^${top}/` },
    { dependencyTypes: ['local'], pathNot: `^${anyOf([`${top}/`, ...IMPORTS[top]])}` },
  ),
]);

export default {
  forbidden: [
    ...folderRules,
    rule('circle-of-files', {}, { circular: true }),
    rule(
      'wire-type-outside-a-front-end',
      { path: '^server/(?!ssh/|websocket/|http/|regions/calls\\.ts)' },
      { path: '^shared/(rpc/|generated/wire)' },
    ),
    rule(
      'http-type-outside-a-front-end',
      { path: '^server/(?!websocket/|http/|node-addresses\\.ts)' },
      { path: '^(node:)?https?$' },
    ),
    rule(
      'shared-has-no-file-network-or-process-access',
      { path: '^shared/' },
      { dependencyTypes: ['core'], pathNot: '^(node:)?(crypto|events|zlib|util|timers/promises)$' },
    ),
    rule(
      'shared-has-no-file-network-or-process-access',
      { path: '^shared/' },
      { path: 'node_modules/(ws|lmdb)/' },
    ),
  ],
  options: {
    tsPreCompilationDeps: true,
    doNotFollow: { path: 'node_modules' },
    exclude: { path: '^extension/dist/' },
  },
};
