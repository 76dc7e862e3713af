import base from '../../vitest.config.js';

const SUITES = {
  screenshots: 'test/editor/screenshots.ts',
  bench: 'test/bench/extension.ts',
  forecast: 'test/bench/forecast.ts',
  desktop: 'test/editor/host/desktop.ts',
};

/**
 * These test the extension's own logic and its dealings with the agent. They use only rows, notifications, dialogs,
 * quick picks, settings and webviews, which the other files try in each editor, so the newest does not repeat them.
 */
const SAME_IN_ANY_EDITOR =
  'test/editor/{agent,cache,health,history,login,mirror,packs,plain,recovery,regions,sign-out}.test.ts';

// All files share one editor, so they run in turn.
export default ({ mode }) => ({
  test: {
    ...base.test,
    include: [SUITES[mode] ?? 'test/editor/*.test.ts'],
    exclude: mode === 'newest' ? [SAME_IN_ANY_EDITOR] : [],
    globalSetup: mode === 'desktop' ? [] : 'test/editor/harness/launch.ts',
    fileParallelism: false,
    isolate: false,
    provide: { editorVersion: mode === 'newest' ? 'newest' : 'oldest' },
    maxWorkers: 1,
    expect: { ...base.test.expect, poll: { timeout: 30_000, interval: 50 } },
  },
});
