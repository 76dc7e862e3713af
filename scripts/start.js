// `npm start`. The parent's process id is recorded first, since the parent may exit during the install.
import './demo/parent.js';
// Wrong arguments are reported before the install and the build.
import './demo/arguments.js';

process.env.INIT_CWD ??= process.cwd();

await import('./install.js');
console.log('Building...');
await import('./build.js');
await import('./demo/main.js');
