import base from '../../vitest.config.js';

const SUITES = {
  screenshots: 'test/editor/screenshots.ts',
  bench: 'test/bench/extension.ts',
  forecast: 'test/bench/forecast.ts',
  desktop: 'test/editor/host/desktop.ts',
};

// All files share one editor, so they run in turn.
export default ({ mode }) => ({
  test: {
    ...base.test,
    include: [SUITES[mode] ?? 'test/editor/*.test.ts'],
    globalSetup: mode === 'desktop' ? [] : 'test/editor/harness/launch.ts',
    fileParallelism: false,
    isolate: false,
    provide: { editorVersion: mode === 'newest' ? 'newest' : 'oldest' },
    maxWorkers: 1,
    expect: { ...base.test.expect, poll: { timeout: 30_000, interval: 50 } },
  },
});
