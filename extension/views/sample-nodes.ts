// The rows of Replica Health that show a figure over time. An agent of the first release sends no samples.
import type { NodeReport, Sample } from '../../agent/client/index.ts';
import { lagState, latency } from '../../agent/commands/status-text.ts';
import { count } from '../../shared/format.ts';
import { NO_ANSWER, sparkline, summarize } from '../ui/sparkline.ts';
import { formatTime, joined } from '../ui/text.ts';
import { leaf, type TreeNode } from '../ui/tree-node.ts';

/** This many bars fit a row at the default width of the sidebar, and a line of a tooltip. */
const ROW_BARS = 10;
const TOOLTIP_BARS = 30;

interface Figure {
  label: string;
  meaning: string;
  now: string;
  samples: Sample[];
  format: (value: number) => string;
}

function figureNode({ label, meaning, now, samples, format }: Figure): TreeNode {
  const summary = samples.length > 1 && summarize(samples);
  if (!summary) return leaf(label, { label, description: now, tooltip: `${meaning}: ${now}` });
  const range = `min ${format(summary.min)}, median ${format(summary.median)}, max ${format(summary.max)}`;
  const unanswered = samples.filter(({ value }) => value === undefined).length;
  const outages = unanswered > 0 && `${unanswered} without an answer`;
  return leaf(label, {
    label,
    description: `${sparkline(samples, ROW_BARS)} ${now}`,
    spoken: joined(', ', label, now, outages, summary.max > 0 && range),
    tooltip: joined(
      '\n',
      `${meaning}: ${now}`,
      sparkline(samples, TOOLTIP_BARS),
      `${count(samples.length, 'sample')} since ${formatTime(samples[0].at)}: ${range}`,
      outages && `${NO_ANSWER}: ${outages}`,
    ),
  });
}

export function latencyNodes(
  { latencyMs, latencySamples: samples = [] }: Pick<NodeReport, 'latencyMs' | 'latencySamples'>,
  meaning: string,
): TreeNode[] {
  const summary = samples.length > 1 && summarize(samples);
  if (latencyMs === undefined && !summary) return [];
  const now = latencyMs === undefined ? 'no answer' : latency(latencyMs);
  const figure = figureNode({ label: 'Latency', meaning, now, samples, format: latency });
  if (!summary) return [figure];
  const range = `${latency(summary.min).replace(' ms', '')} to ${latency(summary.max)}`;
  return [
    figure,
    leaf('median', { label: 'Median', description: `${latency(summary.median)}, from ${range}` }),
  ];
}

export function lagNodes(node: NodeReport): TreeNode[] {
  const meaning = 'How far the node is behind the repository';
  const format = (versions: number): string => count(versions, 'version');
  return [figureNode({ label: 'Lag', meaning, now: lagState(node), samples: node.lagSamples ?? [], format })];
}
