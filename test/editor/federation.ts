import { delayOptions } from '../../scripts/demo/nodes.js';
import { TestAgent } from '../support/agent.ts';
import { startRegions } from '../support/regions.ts';
import { sandbox } from '../support/sandbox.ts';
import { withEditor } from './harness/index.ts';

/** The editor, and three regions with the delays of `npm start -- --regions 3`. The agent is in america. */
export function editorWithRegions() {
  return withEditor(async () => {
    const box = sandbox();
    box.env.NODE_OPTIONS = delayOptions().join(' ');
    const regions = await startRegions(box, {
      europe: [],
      america: ['--replica-stale-seconds', '3600'],
      asia: [],
    });
    box.env.NODE_OPTIONS = delayOptions(regions.america.url).join(' ');
    return { box, agent: new TestAgent(box), ...regions };
  });
}
