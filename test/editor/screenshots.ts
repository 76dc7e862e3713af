// Makes the pictures in docs/images from a generated repository. Run by `npm run screenshots`.
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { addCommits } from '../integration/negotiation/client.ts';
import { noise } from '../support/noise.ts';
import { DIST } from '../support/sandbox.ts';
import { Editor, type View } from './harness/editor.ts';
import { editorProject, newWindow } from './harness/index.ts';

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
const DISCOUNTED_CART = CART.replace("item';", "item';\nimport { discount } from './discount';")
  .replace('item.price', 'item.price * item.quantity')
  .replace('return sum', 'return sum - discount(this.items)');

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
  await commit('Developer', 'Add the cart', { 'src/cart.ts': CART });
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

  await box.git('team', 'checkout', '-q', '-b', 'discounts', base);
  const files = { 'src/cart.ts': DISCOUNTED_CART, 'src/discount.ts': 'export {};\n' };
  await commit('Developer', 'Apply discounts to the cart', files);
  await box.git('team', 'checkout', '-q', '-B', 'main', base);
  await commit('Maintainer', 'Document the checkout', { 'docs/checkout.md': '# Checkout\n' });
  await box.git('team', 'merge', '-q', '-m', 'Merge the discounts', 'discounts');
  await push('main');
  await agent.reaches('storefront', await box.git('team', 'rev-parse', 'main'));
}

test('screenshots', { timeout: 600_000 }, async () => {
  const parts = await editorProject();
  await teamAtWork(parts);
  const { url, root } = inject('editor');
  const page = await newWindow(parts.box, `${url}?folder=${parts.box.path('storefront')}`, {
    viewport: { width: 1280, height: 600 },
    deviceScaleFactor: 1.5,
  });
  const editor = new Editor(page, root);

  async function drag(from: [number, number], to: [number, number]) {
    await page.mouse.move(...from);
    await page.mouse.down();
    await page.mouse.move(...to, { steps: 4 });
    await page.mouse.up();
  }

  async function capture(name: string, { webview = false } = {}) {
    for (const theme of ['Light', 'Dark']) {
      editor.settings({
        'workbench.colorTheme': `Default ${theme} Modern`,
        'window.title': '${rootName}',
        'breadcrumbs.enabled': false,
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
      await page.screenshot({ path: join(DIST, `../docs/images/${name}-${theme.toLowerCase()}.png`) });
    }
  }

  await page.getByRole('tab', { name: 'Git DHT' }).click({ timeout: 120_000 });
  const sync = await editor.view('Sync');
  const sidebar = (await page.locator('.part.sidebar').boundingBox())!;
  await drag([sidebar.x + sidebar.width, 300], [470, 300]);
  await sync.expand('origin/main', 'Apply discounts');
  await sync.row('src/cart.ts').click();
  await expect.poll(() => editor.editorText()).toContain('item.quantity');
  await page.locator('.statusbar-item', { hasText: 'TypeScript' }).waitFor();
  await capture('sync');

  await sync.row('origin/main').click();
  await editor.builtIn('View: Close All Editors');
  await page.setViewportSize({ width: 1280, height: 900 });
  const views: View[] = [];
  for (const title of ['Replica Health', 'Cached Packs', 'Ref History'])
    views.push(await editor.view(title, { keepOthers: true }));
  const tops = [190, 395, 635];
  for (const index of [0, 1, 2, 1, 0])
    await drag([200, (await views[index].pane.boundingBox())!.y], [200, tops[index]]);
  await views[2].expand('search');
  await editor.palette('Explain Sync');
  await editor.webview.getByRole('row', { name: 'Merge the discounts' }).waitFor();
  await capture('views', { webview: true });
});
