// Makes the pictures in docs/images from a generated repository. Run by `npm run screenshots`.
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { addCommits } from '../integration/negotiation/client.ts';
import { noise } from '../support/noise.ts';
import { DIST } from '../support/sandbox.ts';
import { editorWithRegions } from './federation.ts';
import { Editor } from './harness/editor.ts';
import { editorProject, newWindow } from './harness/index.ts';
import { lineOf, markedLines } from './harness/marks.ts';

const CART = `import type { Item } from './item';

export class Cart {
  private readonly items: Item[] = [];

  add(item: Item): void {
    this.items.push(item);
  }

  total(): number {
    let sum = 0;
    for (const item of this.items) {
      sum += item.price;
    }
    return sum;
  }
}
`;
const DISCOUNTED_CART = CART.replace("item';", "item';\nimport { discount } from './discount';").replace(
  'return sum',
  'return sum - discount(this.items)',
);

const DISCOUNT = 'export const discount = (items: unknown[]) => items.length;\n';

/** Clones a repository, and then has a team push to it. */
async function teamAtWork({ box, agent, node }) {
  const url = node.repo('shop/storefront');
  const commit = async (role: string, message: string, files) => {
    await box.git('team', 'config', 'user.name', role);
    await box.git('team', 'config', 'user.email', `${role.toLowerCase()}@example.com`);
    return box.commit('team', files, message);
  };
  const push = (...refspecs: string[]) => agent.dht('team', 'push', '-q', url, ...refspecs);
  await box.git('.', 'init', '-q', 'team');
  await commit('Designer', 'Add the product photos', { 'assets/photos.bin': noise('photos', 12_000_000) });
  await commit('Developer', 'Add the cart', {
    'src/cart.ts': CART,
    'src/item.ts': 'export interface Item {\n  price: number;\n  quantity: number;\n}\n',
  });
  const base = await commit('Developer', 'Add the checkout page', { 'src/checkout.ts': 'export {};\n' });
  await commit('Developer', 'Try a search box', { 'src/search.ts': 'export {};\n' });
  await push(`${base}:refs/heads/main`);
  await agent.dht('.', 'repo', 'repack', url);
  await push('HEAD:refs/heads/search');
  await agent.dht('.', 'clone', '-q', url);
  await agent.dht('storefront', 'prefetch');
  await addCommits(box, 'storefront', 'experiment', base, 3);

  await box.git('team', 'reset', '-q', '--hard', base);
  const search = await commit('Developer', 'Search by name', { 'src/search.ts': 'export const by = 1;\n' });
  await push('+HEAD:refs/heads/search', `${base}:refs/heads/release/2.4`);
  await agent.reaches('storefront', search, 'search');

  await box.git('team', 'checkout', '-q', '-B', 'main', base);
  await commit('Maintainer', 'Document the checkout', { 'docs/checkout.md': '# Checkout\n' });
  const main = await commit('Designer', 'Restyle the receipt', { 'src/receipt.css': 'p {}\n' });
  await push('main');
  await agent.reaches('storefront', main);

  await box.git('team', 'checkout', '-q', '-b', 'discounts');
  await commit('Developer', 'Add discount codes', { 'src/discount.ts': DISCOUNT });
  const discounts = await commit('Developer', 'Apply discounts to the cart', {
    'src/cart.ts': DISCOUNTED_CART,
  });
  await push('discounts');
  await agent.reaches('storefront', discounts, 'discounts');
}

async function capture(editor: Editor, name: string, { webview = false, prepare = async () => {} } = {}) {
  const { page } = editor;
  for (const theme of ['Light', 'Dark']) {
    editor.settings({
      'workbench.colorTheme': `Default ${theme} Modern`,
      'window.title': '${rootName}',
      'breadcrumbs.enabled': false,
      'editor.lightbulb.enabled': 'off',
      'editor.hover.above': false,
    });
    await page.locator(`.monaco-workbench.${theme === 'Dark' ? 'vs-dark' : 'vs'}`).waitFor();
    if (webview) await editor.webview.locator(`body.vscode-${theme.toLowerCase()}`).waitFor();
    await page.mouse.move(900, 10);
    // Nothing tells when syntax colours and fading scroll bars have settled.
    await page.waitForTimeout(3000);
    await page
      .locator('.statusbar .codicon-modifier-spin:visible')
      .first()
      .waitFor({ state: 'hidden', timeout: 120_000 });
    await prepare();
    await page.waitForTimeout(500);
    await page.screenshot({ path: join(DIST, `../docs/images/${name}-${theme.toLowerCase()}.png`) });
  }
}

test('screenshots', { timeout: 600_000 }, async () => {
  const parts = await editorProject();
  await teamAtWork(parts);
  const { url, root } = inject('editor');
  const page = await newWindow(parts.box, `${url}?folder=${parts.box.path('storefront')}`, {
    viewport: { width: 1100, height: 560 },
    deviceScaleFactor: 1.5,
  });
  const editor = new Editor(page, root);

  await page.getByRole('tab', { name: 'Git DHT' }).click({ timeout: 120_000 });
  const sync = await editor.view('Sync');
  await editor.view('Activity', { keepOthers: true });
  await editor.openFile(parts.box.path('storefront/src/cart.ts'));
  await page.locator('.statusbar-item', { hasText: 'TypeScript' }).waitFor();
  await lineOf(editor, 'return sum;').click();
  for (const key of ['End', 'ArrowLeft']) await page.keyboard.press(key);
  await page.keyboard.type(' * 1.19');
  await expect.poll(() => markedLines(editor)).not.toEqual([]);
  await editor.notification('would conflict').waitFor();
  await editor.builtIn('Notifications: Clear All Notifications');
  await sync.shows('cart.ts, origin/discounts');
  await capture(editor, 'forecast', {
    async prepare() {
      await lineOf(editor, 'return sum * 1.19;').click();
      await page.keyboard.press('End');
      await editor.builtIn('Show or Focus Hover');
      await page.getByText('Open Three-Way Diff').waitFor();
    },
  });

  await editor.builtIn('View: Revert and Close Editor');
  await page.setViewportSize({ width: 1280, height: 900 });
  const history = await editor.view('Ref History');
  for (const title of ['Replica Health', 'Cached Packs']) await editor.view(title, { keepOthers: true });
  await history.expand('search');
  await editor.palette('Explain Sync');
  await editor.webview.getByRole('row', { name: 'Apply discounts' }).waitFor();
  await capture(editor, 'views', { webview: true });
});

test('regions', { timeout: 600_000 }, async () => {
  const { box, agent, europe, america } = await editorWithRegions();
  await box.git('.', 'init', '-q', 'team');
  await box.commit('team', { 'assets/photos.bin': noise('photos', 12_000_000), 'src/cart.ts': CART });
  await box.git('team', 'push', '-q', europe.repo('shop/storefront'), 'main');
  await agent.dht('.', 'clone', '-q', america.repo('shop/storefront'));
  await agent.call('placeRepository', { path: box.path('storefront'), regions: ['asia'] });
  const { url, root } = inject('editor');
  const page = await newWindow(box, `${url}?folder=${box.path('storefront')}`, {
    viewport: { width: 1200, height: 620 },
    deviceScaleFactor: 1.5,
  });
  const editor = new Editor(page, root);
  await page.getByRole('tab', { name: 'Git DHT' }).click({ timeout: 120_000 });
  const health = await editor.view('Replica Health');
  await health.expand(/^america, replica/);
  await editor.palette('Show Regions');
  await editor.webview.getByRole('row', { name: /^asia replica, pinned/ }).waitFor();
  await capture(editor, 'regions', { webview: true });
});
