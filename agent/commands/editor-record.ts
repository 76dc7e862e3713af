// Reads and writes editor.json, in which the extension records what it adds to the machine. An uninstall runs without
// the editor's API, and learns from this file what to remove.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { writeAtomicallySync } from '../../platform/atomic-file.ts';
import { DhtError } from '../../shared/errors.ts';
import { agentHome } from '../client/paths.ts';
import { readJson } from '../state/json-file.ts';

const RECORD_VERSION = 1;

/** The extension in one editor. Several editors may share the agent. */
export interface Installation {
  /** The extension's folder, whose name changes with its version. */
  folder: string;
  /** The folder for the launchers of `git dht` and the remote helper. */
  launchers: string;
  git?: string;
}

export interface WrittenSetting {
  /** Absent for the user's global configuration. */
  gitDir?: string;
  key: string;
  value: string;
}

export interface EditorRecord {
  installations: Installation[];
  settings: WrittenSetting[];
}

export function editorRecordPath(): string {
  return join(agentHome(), 'editor.json');
}

/** Throws if the file is from a newer version, so that it is never overwritten. */
export function readEditorRecord(): EditorRecord {
  const path = editorRecordPath();
  const { version = 0, installations, settings } = readJson<EditorRecord & { version: number }>(path) ?? {};
  if (version > RECORD_VERSION)
    throw new DhtError(
      'unsupported-format',
      `${path} was written by a newer Git DHT; upgrade, or move the file away`,
      { path, version },
    );
  return {
    installations: withStrings(installations, 'folder', 'launchers'),
    settings: withStrings(settings, 'key', 'value'),
  };
}

function withStrings<T>(entries: T[] | undefined, ...fields: (keyof T)[]): T[] {
  if (!Array.isArray(entries)) return [];
  return entries.filter((entry) => fields.every((field) => typeof entry?.[field] === 'string'));
}

export function writeEditorRecord(record: EditorRecord): void {
  const path = editorRecordPath();
  mkdirSync(agentHome(), { recursive: true, mode: 0o700 });
  const text = `${JSON.stringify({ version: RECORD_VERSION, ...record }, null, 2)}\n`;
  // Each window has a process of its own.
  writeAtomicallySync(path, text, { mode: 0o600, temporary: `${path}.${process.pid}` });
}

export function recordInstallation(installation: Installation): void {
  const { installations, settings } = readEditorRecord();
  if (installations.some((each) => isDeepStrictEqual(each, installation))) return;
  const others = installations.filter(({ launchers }) => launchers !== installation.launchers);
  writeEditorRecord({ installations: [...others, installation], settings });
}

export function recordSetting(setting: WrittenSetting): void {
  const { installations, settings } = readEditorRecord();
  const others = settings.filter(({ gitDir, key }) => gitDir !== setting.gitDir || key !== setting.key);
  writeEditorRecord({ installations, settings: [...others, setting] });
}
