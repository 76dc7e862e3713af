import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Locator, Page } from 'playwright-core';
import { DIST } from '../../support/sandbox.ts';
import { KEYS } from './settings.ts';

type Text = string | RegExp;

/** Texts as a user reads them: without the invisible characters that keep markup inert. */
const read = (texts: string[]) =>
  texts.map((text) => text.replaceAll('\u200b', '').replace(/\s+/g, ' ').trim());

/** Waits until it is visible or hidden. Playwright's own wait soon looks only twice a second. */
async function becomes(state: 'visible' | 'hidden', locator: Locator) {
  for (const until = Date.now() + 3000; Date.now() < until; await sleep(40))
    if ((await locator.isVisible()) === (state === 'visible')) return;
  await locator.waitFor({ state });
}

const appears = (locator: Locator) => becomes('visible', locator);

/**
 * The editor shows at most three toasts in 800 ms, and files any more under the bell. Only a test is that quick,
 * so it lets the last toast age before it does what may cause more.
 */
function roomForToasts(page: Page) {
  return page.evaluate(async () => {
    if (!globalThis.toasts) {
      const toasts = (globalThis.toasts = { last: performance.now() });
      const isToast = (node) => node.matches?.('.notification-toast-container');
      new MutationObserver((changes) => {
        if (changes.some(({ addedNodes }) => [...addedNodes].some(isToast))) toasts.last = performance.now();
      }).observe(document.body, { childList: true, subtree: true });
    }
    while (performance.now() - globalThis.toasts.last < 850) await new Promise((go) => setTimeout(go, 25));
  });
}

/** A view in the Git DHT sidebar. A row is known by its accessible name: "label, description". */
export class View {
  constructor(readonly pane: Locator) {}

  row(name: Text) {
    return this.pane.getByRole('treeitem', { name }).first();
  }

  /** Waits for a row. */
  shows(name: Text) {
    return appears(this.row(name));
  }

  /** The rows that are drawn, from the top. */
  async rows() {
    const names = await this.pane
      .locator('.monaco-list-rows [role=treeitem]:visible')
      .evaluateAll((rows) =>
        rows
          .sort((a, b) => Number(a.dataset.index) - Number(b.dataset.index))
          .map((row) => row.getAttribute('aria-label') ?? ''),
      );
    return read(names);
  }

  /** Goes to the end by keyboard, and gives the row there. Rows that come later move it, so poll this. */
  async lastRow() {
    await this.pane.page().keyboard.press('End');
    return (await this.rows()).at(-1);
  }

  /** All its text, such as that of an empty state. */
  async text() {
    return read(await this.pane.locator('.pane-body').allInnerTexts()).join(' ');
  }

  /** Expands each row in turn, with one click. */
  async expand(...names: Text[]) {
    for (const name of names) {
      const row = this.row(name);
      await appears(row);
      if ((await row.getAttribute('aria-expanded')) === 'false')
        await row.locator('.monaco-tl-twistie').click();
    }
  }

  /** Clicks one of a row's inline buttons. */
  async action(name: Text, button: string) {
    await this.shows(name);
    await this.row(name).hover();
    await this.row(name).getByRole('button', { name: button }).click();
  }

  /** The names of a row's inline buttons. */
  async actions(name: Text) {
    await this.shows(name);
    const buttons = this.row(name).locator('.action-label');
    return buttons.evaluateAll((all) => all.map((button) => button.getAttribute('aria-label')));
  }

  /** Chooses from a row's context menu, after `meanwhile` has run with the menu open. */
  async menu(name: Text, item: string, meanwhile = async () => {}) {
    const page = this.pane.page();
    // The editor gives the focus back to a view that has it when a refresh ends, which closes a menu. It notices a loss
    // of the focus only in a timer, so the view must have lost it before the menu opens, and a real click would regain it.
    await this.shows(name);
    await page.evaluate(() => {
      document.querySelector('.statusbar').focus();
      return new Promise((resolve) => setTimeout(resolve));
    });
    await this.row(name).evaluate((row) => {
      const { x, y } = row.getBoundingClientRect();
      row.dispatchEvent(new MouseEvent('contextmenu', { bubbles: true, button: 2, clientX: x, clientY: y }));
    });
    await page.getByRole('menuitem', { name: item }).hover();
    await meanwhile();
    await page.keyboard.press('Enter');
  }

  /** Clicks a button of its empty state or its title. */
  async button(name: string) {
    await this.pane.hover();
    await this.pane.getByRole('button', { name }).first().click();
  }
}

/** The editor's window, driven as a user would. `root` holds its settings and its workspace file. */
export class Editor {
  private readonly visited = new Set<string>();

  constructor(
    readonly page: Page,
    readonly root: string,
  ) {}

  /** Makes these the workspace's folders, beside an empty one. */
  open(...paths: string[]) {
    const folders = ['notes', ...paths].map((path) => ({ path }));
    writeFileSync(join(this.root, 'project.code-workspace'), JSON.stringify({ folders }));
  }

  /** Replaces the remote machine's settings, which unlike the user's are watched. They apply a moment later. */
  settings(values = {}) {
    writeFileSync(join(this.root, 'data/Machine/settings.json'), JSON.stringify(values));
  }

  /** Expands the view with this title and collapses the others, unless they are to be kept. */
  async view(title: string, { keepOthers = false } = {}) {
    const header = this.page.locator('.pane-header .title', { hasText: title });
    const pane = this.page.locator('.sidebar .pane').filter({ has: header });
    await appears(pane);
    this.visited.add(title);
    await this.expandViews([title], keepOthers);
    return new View(pane);
  }

  /** It clicks the headers from within the page, which is much quicker than with the mouse. */
  private expandViews(titles: string[], keepOthers = false) {
    return this.page.locator('.sidebar .pane-header:visible').evaluateAll(
      (headers, { titles, keepOthers }) => {
        for (const header of headers) {
          const wanted = titles.some((title) => header.querySelector('.title').textContent.includes(title));
          const expanded = header.getAttribute('aria-expanded') === 'true';
          if (wanted ? !expanded : expanded && !keepOthers) header.click();
        }
      },
      { titles, keepOthers },
    );
  }

  /** Runs "Git DHT: `title`" from the palette. Write the title as a literal: a test looks for each. */
  async palette(title: string) {
    await roomForToasts(this.page);
    await this.builtIn(`Git DHT: ${title}`);
  }

  /** Runs any command from the palette, by its whole title. */
  builtIn(title: string) {
    return this.quickOpen(`>${title}`, new RegExp(`^${title.replace(/[.()]/g, '\\$&')}(\\.\\.\\.)?$`));
  }

  openFile(path: string) {
    return this.quickOpen(path, basename(path));
  }

  private async quickOpen(text: string, label: Text) {
    await this.page.keyboard.press('F1');
    await appears(this.input);
    await this.input.fill(text);
    await this.choose(label);
  }

  get input() {
    return this.page.locator('.quick-input-widget .quick-input-box input');
  }

  /** Clicks the entry of the open quick pick that has this label. */
  async choose(label: Text) {
    const entry = this.page.locator('.quick-input-list .label-name:visible', { hasText: label }).first();
    await appears(entry);
    await entry.click();
  }

  /** Waits for the input box that shows `prompt`, and answers it. */
  async answer(prompt: Text, text: string) {
    await appears(this.page.locator('.quick-input-widget:visible', { hasText: prompt }));
    await this.input.fill(text);
    await roomForToasts(this.page);
    await this.input.press('Enter');
  }

  notification(text: Text) {
    return this.page.locator('.notification-toast', { hasText: text });
  }

  async notifications() {
    return read(
      await this.page.locator('.notification-toast .notification-list-item-message').allInnerTexts(),
    );
  }

  /** The open modal dialog. */
  get dialog() {
    return this.page.locator('.monaco-dialog-box');
  }

  clipboard() {
    return this.page.evaluate(() => navigator.clipboard.readText());
  }

  async statusBar() {
    return read(await this.page.locator('.statusbar-item').allInnerTexts()).filter(Boolean);
  }

  /** The titles of the open editors. */
  async tabs() {
    return read(await this.page.locator('.tabs-container .tab .label-name').allInnerTexts());
  }

  /** The visible lines of the open text and diff editors. */
  async editorText() {
    return read(await this.page.locator('.part.editor .view-line').allInnerTexts()).join('\n');
  }

  /** The document of the open webview. */
  get webview() {
    return this.page.frameLocator('iframe.webview.ready').frameLocator('#active-frame');
  }

  /** Saves .cache/screenshots/NAME.png. A failed test saves one by itself. */
  async screenshot(name: string) {
    const path = join(DIST, '../.cache/screenshots', `${name.replace(/\W+/g, '-')}.png`);
    await this.page.screenshot({ path });
    return path;
  }

  /** Sends the command's key past the focus, which a webview may take at any time, and lose the key while it loads. */
  private shortcut(command: keyof typeof KEYS) {
    const key = KEYS[command].replace('Alt+', '');
    const keyCode = 111 + Number(key.slice(1));
    return this.page
      .locator('.statusbar')
      .dispatchEvent('keydown', { key, code: key, keyCode, altKey: true });
  }

  /** Back to a window with no repository, editor or notification. */
  async reset() {
    const { page } = this;
    const tab = page.locator('.activitybar').getByRole('tab', { name: 'Git DHT' });
    // Keys reach a webview late, and a terminal keeps them.
    await page.evaluate(() => document.querySelector('.statusbar').focus());
    await page.keyboard.press('Escape');
    await this.shortcut('workbench.action.closeQuickOpen');
    await this.shortcut('workbench.action.closeAllEditors');
    // The Git extension keeps a repository for as long as one of its files is shown.
    await becomes('hidden', page.locator('.tabs-container .tab').first());
    this.settings();
    this.open();
    if ((await tab.getAttribute('aria-selected')) !== 'true') await tab.click();
    // A hidden view keeps its rows until it is shown again.
    await appears(page.locator('.sidebar .pane-header', { hasText: 'Sync' }));
    await this.expandViews([...this.visited, 'Sync']);
    await appears(page.locator('.sidebar').getByRole('button', { name: 'Clone Repository' }).first());
    await becomes('hidden', page.locator('.sidebar .monaco-list-rows [role=treeitem]:visible').first());
    await this.expandViews(['Sync']);
    this.visited.clear();
    await this.shortcut('notifications.clearAll');
  }
}
