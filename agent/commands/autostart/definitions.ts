// Builds the files and commands that make each system's service manager start the agent at login. No I/O is done here.
import { posix, win32 } from 'node:path';
import { DhtError } from '../../../shared/errors.ts';
import { ALREADY_RUNNING } from '../../client/socket.ts';

interface ServiceOptions {
  /** The service's name, such as `git-dht`. Each agent home has its own. */
  name: string;
  node: string;
  /** The paths of the bundles of the daemon and of `git dht`. */
  daemon: string;
  cli: string;
  env: Record<string, string>;
  agentHome: string;
  userHome: string;
  /** XDG_CONFIG_HOME. */
  configHome?: string;
  /** The Windows user name, with its domain. */
  user: string;
}

export interface ServiceDefinition {
  /** The service manager reads the first file. */
  files: [path: string, content: Buffer][];
  /** The command to run after the files are written. */
  enable?: string[];
  /** The command to run before they are removed. */
  disable?: string[];
}

export function define(platform: NodeJS.Platform, options: ServiceOptions): ServiceDefinition {
  if (platform === 'darwin') return launchd(options);
  return platform === 'win32' ? taskScheduler(options) : systemd(options);
}

function systemd({ name, node, daemon, env, userHome, configHome }: ServiceOptions): ServiceDefinition {
  const quoted = (text: string): string => {
    const escaped = text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%');
    return `"${escaped.replace(/\p{Cc}/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)}"`;
  };
  // systemd refuses an executable whose own path has quotes or the like, but takes any argument.
  const words = ['/bin/sh', '-c', 'exec "$0" "$@"', node, daemon, '--background'];
  const lines = [
    '[Unit]',
    'Description=Git DHT agent',
    '',
    '[Service]',
    `ExecStart=${words.map((word) => quoted(word.replaceAll('$', '$$$$'))).join(' ')}`,
    ...Object.entries(env).map(([variable, value]) => `Environment=${quoted(`${variable}=${value}`)}`),
    `SuccessExitStatus=${ALREADY_RUNNING}`,
    'Restart=on-failure',
    'RestartSec=30',
    'KillMode=mixed',
    '',
    '[Install]',
    'WantedBy=default.target',
  ];
  const unit = `${name}.service`;
  const path = posix.join(configHome || posix.join(userHome, '.config'), 'systemd/user', unit);
  return {
    files: [[path, Buffer.from(`${lines.join('\n')}\n`)]],
    enable: ['systemctl', '--user', 'enable', unit],
    disable: ['systemctl', '--user', 'disable', unit],
  };
}

function xml(text: string): string {
  return text.replace(/[<>&\r]/g, (char) => `&#${char.charCodeAt(0)};`);
}

/** launchd reads the folder at each login, so it needs no command. */
function launchd({ name, node, daemon, env, userHome }: ServiceOptions): ServiceDefinition {
  const string = (text: string): string => `<string>${xml(text)}</string>`;
  const lines = [
    '<?xml version="1.0" encoding="UTF-8"?>',
    '<plist version="1.0"><dict>',
    `<key>Label</key>${string(name)}`,
    `<key>ProgramArguments</key><array>${[node, daemon, '--background'].map(string).join('')}</array>`,
    '<key>EnvironmentVariables</key><dict>',
    ...Object.entries(env).map(([variable, value]) => `<key>${xml(variable)}</key>${string(value)}`),
    '</dict>',
    '<key>RunAtLoad</key><true/>',
    '<key>KeepAlive</key><dict><key>Crashed</key><true/></dict>',
    '</dict></plist>',
  ];
  const path = posix.join(userHome, 'Library/LaunchAgents', `${name}.plist`);
  return { files: [[path, Buffer.from(`${lines.join('\n')}\n`)]] };
}

/** A task cannot set environment variables and would keep a console open, so it runs a script that starts the agent. */
function taskScheduler({ name, node, cli, env, agentHome, user }: ServiceOptions): ServiceDefinition {
  const [task, script] = ['login.xml', 'login.cjs'].map((file) => win32.join(agentHome, file));
  const expanded = [node, script].find((path) => /%.+%/.test(path));
  const problem = `Task Scheduler would take part of ${expanded} for a variable; move it to a path without %`;
  if (expanded) throw new DhtError('invalid-argument', problem, { path: expanded });
  const lines = [
    '<?xml version="1.0" encoding="UTF-16"?>',
    '<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">',
    `<Triggers><LogonTrigger><UserId>${xml(user)}</UserId></LogonTrigger></Triggers>`,
    `<Principals><Principal id="User"><UserId>${xml(user)}</UserId><LogonType>InteractiveToken</LogonType></Principal></Principals>`,
    '<Settings>',
    '<DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>',
    '<StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>',
    '<ExecutionTimeLimit>PT0S</ExecutionTimeLimit>',
    '</Settings>',
    `<Actions Context="User"><Exec><Command>"${xml(node)}"</Command><Arguments>"${xml(script)}"</Arguments></Exec></Actions>`,
    '</Task>',
  ];
  const source = [
    `Object.assign(process.env, ${JSON.stringify(env)});`,
    `process.argv.push('agent', 'start');`,
    `require(${JSON.stringify(cli)});`,
  ];
  return {
    files: [
      [task, Buffer.from(`\ufeff${lines.join('\r\n')}\r\n`, 'utf16le')],
      [script, Buffer.from(`${source.join('\n')}\n`)],
    ],
    enable: ['schtasks', '/Create', '/F', '/TN', name, '/XML', task],
    disable: ['schtasks', '/Delete', '/F', '/TN', name],
  };
}
