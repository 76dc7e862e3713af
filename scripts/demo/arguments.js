// Reads the arguments of `npm start`, and exits if they are wrong. It needs no installed package.
import { parseArgs } from 'node:util';

const REGION_NAMES = ['europe', 'america', 'asia', 'oceania', 'africa', 'antarctica'];
const MIN_REGIONS = 2;
const USAGE = `usage: npm start [-- [--regions N] [PATH]]

Publishes the Git repository at PATH, or this checkout, to a temporary node, and keeps a clone of it current.
With --regions it starts N regions of one node each, from ${MIN_REGIONS} to ${REGION_NAMES.length}.`;

function refuse(reason) {
  console.error(`${USAGE}\n\nerror: ${reason.replace(/\p{Cc}/gu, '?')}`);
  process.exit(2);
}

function regionNames(value) {
  const count = /^\d+$/.test(value) ? Number(value) : NaN;
  if (count >= MIN_REGIONS && count <= REGION_NAMES.length) return REGION_NAMES.slice(0, count);
  const given = typeof value === 'string' ? `, not "${value}"` : '';
  return refuse(
    `--regions takes a number from ${MIN_REGIONS} to ${REGION_NAMES.length}${given}; leave it out for a single node`,
  );
}

const options = { regions: { type: 'string' }, help: { type: 'boolean', short: 'h' } };
const { values, positionals, tokens } = parseArgs({ options, strict: false, tokens: true });
if (values.help) {
  console.log(USAGE);
  process.exit(0);
}
const unknown = tokens.find(({ kind, name }) => kind === 'option' && !Object.hasOwn(options, name));
if (unknown) refuse(`unknown option ${unknown.rawName}`);
// npm takes an option before "--" as a setting of its own, and would pass on only its value.
if (process.env.npm_config_regions !== undefined) refuse('write "--" first: npm start -- --regions 3');
if (positionals.length > 1) refuse('name at most one repository');

/** The repository that the user has named, if any. */
export const [path] = positionals;
/** The names of the regions, or undefined for a single node. */
export const regions = values.regions === undefined ? undefined : regionNames(values.regions);
