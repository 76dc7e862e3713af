import * as vscode from 'vscode';
import { LFS_LIMIT, PREFETCH_LFS } from '../../agent/client/api.ts';
import type { Setting } from '../../agent/client/environment.ts';
import { parseCache } from '../../agent/commands/caches.ts';
import { writeGlobalSettings } from '../../agent/commands/editor-settings.ts';
import { DhtError } from '../../shared/errors.ts';
import type { AgentConnection } from './agent-connection.ts';
import { onSettingChange, userSetting } from './settings.ts';

/** This key of the global state lists the Git settings that this editor has written. */
const WRITTEN = 'writtenGitSettings';
const KEYS = ['caches', 'lfs.prefetch', 'lfs.limit'] as const;

/**
 * Copies the user's settings for caches and LFS into the global Git configuration, once the agent is up and after each
 * change. It reads no workspace's settings, and runs no git while none of these is set.
 */
export class GitSettings implements vscode.Disposable {
  /** Resolves when the configuration has caught up with the settings. Each change makes a new promise. */
  settled = Promise.resolve();

  private readonly changes = new vscode.EventEmitter<void>();
  private readonly subscriptions: vscode.Disposable[];
  private due = true;

  /** Fires when `settled` is replaced. */
  readonly onDidChange = this.changes.event;

  constructor(
    private readonly state: vscode.Memento,
    private readonly agent: AgentConnection,
    private readonly onError: (error: unknown) => void,
  ) {
    const onChange = (): void => {
      this.due = true;
      this.apply();
    };
    const listeners = KEYS.map((key) => onSettingChange(key, onChange));
    this.subscriptions = [this.changes, agent.onDidChange(() => this.apply()), ...listeners];
  }

  dispose(): void {
    for (const subscription of this.subscriptions) subscription.dispose();
  }

  private apply(): void {
    // The editor's git is known by the time that the agent is up.
    if (!this.due || this.agent.state !== 'up') return;
    this.due = false;
    this.settled = this.settled.then(() => this.write()).catch(this.onError);
    this.changes.fire();
  }

  private async write(): Promise<void> {
    const wanted = this.wanted();
    const written = this.state.get<Setting[]>(WRITTEN, []);
    if (wanted.length + written.length > 0)
      await this.state.update(WRITTEN, await writeGlobalSettings(wanted, written));
  }

  /** A value that is invalid is reported and left out. */
  private wanted(): Setting[] {
    const settings: Setting[] = [];
    const invalid = (rule: string): void =>
      this.onError(new DhtError('invalid-setting', `the setting gitDht.${rule}`));
    const [caches = {}, prefetch, limit] = KEYS.map(userSetting);
    if (typeof prefetch === 'boolean') settings.push([PREFETCH_LFS, String(prefetch)]);
    if (Number.isSafeInteger(limit) && Number(limit) >= 0) settings.push([LFS_LIMIT, `${Number(limit)}m`]);
    else if (limit !== undefined) invalid('lfs.limit must be a whole number of MiB, 0 or more');
    if (typeof caches !== 'object' || !caches || Array.isArray(caches)) {
      invalid('caches must map the prefix of each host to the URL of its cache');
      return settings;
    }
    for (const [host, cache] of Object.entries(caches)) {
      try {
        const { hostPrefix, cachePrefix } = parseCache(host, String(cache));
        settings.push([`dht.${hostPrefix}.cache`, cachePrefix]);
      } catch (error) {
        invalid(`caches is invalid: ${DhtError.from(error).message}`);
      }
    }
    return settings;
  }
}
