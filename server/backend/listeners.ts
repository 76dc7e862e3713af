import type { Listener } from './metadata-store.ts';

/** The listeners of a metadata store's watches, by key. */
export class Listeners {
  private readonly byKey = new Map<string, Set<{ changed: Listener }>>();

  get isEmpty(): boolean {
    return this.byKey.size === 0;
  }

  /** Returns a function that removes the listener. */
  add(key: string, changed: Listener): () => void {
    const listener = { changed };
    const listeners = this.byKey.get(key) ?? new Set();
    this.byKey.set(key, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.byKey.delete(key);
    };
  }

  notify(key: string): void {
    for (const watched of new Set([key, key.slice(0, key.lastIndexOf('/') + 1)])) this.call(watched, key);
  }

  /** Calls every listener, after changes may have been missed. */
  notifyAll(): void {
    for (const key of this.byKey.keys()) this.call(key, key);
  }

  clear(): void {
    for (const listeners of this.byKey.values()) listeners.clear();
    this.byKey.clear();
  }

  private call(watched: string, key: string): void {
    const listeners = this.byKey.get(watched);
    // Each listener runs in a microtask of its own, so that one that throws cannot make a commit look failed.
    listeners?.forEach((listener) => queueMicrotask(() => listeners.has(listener) && listener.changed(key)));
  }
}
