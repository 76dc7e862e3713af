import { expect, test } from 'vitest';
import { STYLE } from '../../../extension/regions/drawing.ts';
import { describeRegions } from '../../../extension/regions/report.ts';

const copy = (region, role, more = {}) => ({ region, role, pinned: false, root: false, ...more });

function page(regions, { home = 'eu', links = [], ...more } = {}) {
  const report = { url: 'https://host/a.git', measuredAt: 0, state: 'healthy', problems: [], nodes: [] };
  const { content, summary } = describeRegions('work', [
    { ...report, placement: { home, regions, links }, ...more },
  ]);
  const all = (pattern, text = content.source) => [...text.matchAll(pattern)].map((match) => match[1]);
  const plain = (text) => text.replace(/<.*?>/gs, '').trim();
  return {
    source: content.source,
    summary,
    states: all(/<g class="region (\w+)"/g),
    labels: all(/(<text class="(?!agent).*?<)/g).map((text) =>
      text.replace(/.*class="(.*?)".*>(.*)</, '$2 [$1]'),
    ),
    rows: all(/<tr>(.*?)<\/tr>/gs)
      .slice(1)
      .map((row) =>
        all(/<t[hd].*?>(.*?)<\/t[hd]>/gs, row)
          .map(plain)
          .join('|'),
      ),
  };
}

test('each kind of copy has its mark and its row, and only a replica with no lag is up to date', () => {
  const { states, rows } = page(
    [
      copy('eu', 'home', { root: true, version: 9, bytes: 2048, agentLatencyMs: 90 }),
      copy('us', 'replica', { pinned: true, version: 9, lag: 0, bytes: 2048, agentLatencyMs: 2 }),
      copy('behind', 'replica', { version: 7, lag: 2, bytes: 1024 }),
      copy('cut', 'replica', { version: 9, bytes: 2048 }),
      copy('new', 'copying', { bytes: 0 }),
      copy('empty', 'none'),
      copy('gone', 'unknown', { problem: 'timed out' }),
    ],
    {
      links: [
        { from: 'eu', to: 'us', latencyMs: 80 },
        { from: 'behind', to: 'eu', latencyMs: 30 },
        { from: 'cut', to: 'us', latencyMs: 5 },
      ],
    },
  );
  expect(states).toEqual(['home', 'current', 'behind', 'stale', 'copying', 'none', 'unreachable']);
  expect(rows).toEqual([
    'eu|home, root region|9||2.0 KiB|90 ms|',
    'us|replica, pinned|9|up to date|2.0 KiB|2.0 ms|80 ms',
    'behind|replica|7|2 versions behind|1.0 KiB||30 ms',
    'cut|replica|9|may be stale|2.0 KiB||',
    'new|making a replica|||0 bytes||',
    'empty|no copy|||||',
    'gone|out of reach|||||',
  ]);
});

test.each([
  ['through a replica', { region: 'us', homeLatencyMs: 80 }, ['90 ms []', '2.0 ms [used]', '80 ms [used]']],
  ['that ends at a replica', { region: 'us' }, ['90 ms []', '2.0 ms [used]', 'no answer [used broken]']],
  ['straight to the home', { region: 'eu' }, ['3.0 ms []', '80 ms []', '2.0 ms [used]']],
])('a path %s is drawn over the other lines', (_, path, expected) => {
  const regions = [copy('eu', 'home', { agentLatencyMs: 90 }), copy('us', 'replica', { agentLatencyMs: 3 })];
  const links = [{ from: 'eu', to: 'us', latencyMs: 80 }];
  const { labels } = page(regions, { links, path: { node: 'n', home: 'eu', latencyMs: 2, ...path } });
  expect(labels).toEqual(expected);
});

test("a node's words stay text, in elements and in attributes", () => {
  const text = `"'><img src=x onerror=alert(1)>`;
  const { source } = page([copy(text, 'home', { problem: text, version: text })], {
    home: text,
    url: text,
    problems: [text],
    path: { node: text, region: text, home: text },
  });
  expect(source).toContain('&#34;&#39;&#62;&#60;img');
  expect(source).not.toMatch(/<img|"'/);
});

test('what a screen reader announces does not change with the figures', () => {
  const summaryAt = (latencyMs) =>
    page([copy('eu', 'home', { version: latencyMs })], { path: { node: 'n', region: 'eu', latencyMs } })
      .summary;
  expect([summaryAt(1), summaryAt(2)]).toEqual(Array(2).fill('The agent uses eu. eu: home.'));
});

test('a remote that is down is not said to have no regions', () => {
  const down = { placement: undefined, state: 'down', problems: ['The node is down.'] };
  expect(page([], down).summary).toBe('The node is down.');
  expect(page([], { ...down, plain: {} }).summary).toMatch(/nothing to draw/);
  expect(page([], { placement: undefined }).summary).toMatch(/nothing to draw/);
});

test('every colour comes from the theme', () => {
  const colours = [...STYLE.matchAll(/\b(?:fill|stroke|color|background): ([^;]+);/g)].map(
    (match) => match[1],
  );
  expect(colours.length).toBeGreaterThan(10);
  expect(colours.filter((colour) => !/^(none|currentColor|var\(--vscode-[\w-]+\))$/.test(colour))).toEqual(
    [],
  );
});
