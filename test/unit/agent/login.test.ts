import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { define } from '../../../agent/commands/autostart/definitions.ts';
import { sandbox } from '../../support/sandbox.ts';

const ODD = `/a b/"c" 'd' \\e $f %h <g&>\né`;
const launch = {
  name: 'git-dht',
  node: `${ODD}/node`,
  daemon: '/lib/agent.js',
  cli: '/bin/git-dht',
  env: { GIT_DHT_HOME: ODD },
  agentHome: 'C:\\Users\\A & B\\.git-dht',
  userHome: '/home/me',
  user: 'PC\\me',
};

test('the systemd unit keeps odd paths whole', async () => {
  const [[path, unit]] = define('linux', launch).files;
  expect(path).toBe('/home/me/.config/systemd/user/git-dht.service');
  const quoted = String.raw`/a b/\"c\" 'd' \\e $f %%h <g&>\u000aé`;
  expect(`${unit}`).toContain(`"${quoted.replace('$', '$$$$')}/node" "/lib/agent.js"`);
  expect(`${unit}`).toContain(`Environment="GIT_DHT_HOME=${quoted}"`);

  const box = sandbox();
  writeFileSync(box.path('git-dht.service'), unit);
  // It only reads the file, and asks no running manager.
  const args = ['verify', '--man=no', '--recursive-errors=no', './git-dht.service'];
  const verdict = await box.run('.', 'systemd-analyze', args).catch(() => undefined);
  expect(verdict?.stderr ?? '').not.toContain('git-dht.service');
});

test('the launchd agent and the scheduled task keep odd paths whole', () => {
  const [[path, plist]] = define('darwin', launch).files;
  expect(path).toBe('/home/me/Library/LaunchAgents/git-dht.plist');
  expect(`${plist}`).toContain(`<string>/a b/"c" 'd' \\e $f %h &#60;g&#38;&#62;\né/node</string>`);

  const { files, enable } = define('win32', { ...launch, node: 'C:\\Program Files\\node.exe' });
  expect(enable.at(-1)).toBe(files[0][0]);
  expect(files[0][1].toString('utf16le')).toContain(
    String.raw`<Command>"C:\Program Files\node.exe"</Command><Arguments>"C:\Users\A &#38; B\.git-dht\login.cjs"<`,
  );
  const [process, required] = [{ env: {}, argv: [] }, []];
  new Function('process', 'require', `${files[1][1]}`)(process, (file) => required.push(file));
  expect([process, required]).toEqual([{ env: launch.env, argv: ['agent', 'start'] }, [launch.cli]]);
  expect(() => define('win32', { ...launch, node: 'C:\\%a%\\node.exe' })).toThrow('variable');
});
