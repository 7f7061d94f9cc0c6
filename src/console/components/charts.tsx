/** Each chart is a list that has its numbers as text, so it works without colour and with a screen reader. */
import type { VNode } from "preact";
import { count } from "../format.ts";
import type { Tone } from "./text.tsx";

export interface Bar {
  label: string;
  value: number;
  tone: Tone;
  href?: string | undefined;
}

/** A bar's size in percent of the largest bar. Any value above zero gets at least 1%, so that it is visible. */
function size(value: number, bars: Bar[]): number {
  return value === 0 ? 0 : Math.max(1, (100 * value) / Math.max(...bars.map((bar) => bar.value)));
}

export function Bars({ bars }: { bars: Bar[] }): VNode {
  return (
    <ul class="bars">
      {bars.map(({ label, value, tone, href }) => (
        <li key={label} class={tone}>
          {href && value > 0 ? <a href={href}>{label}</a> : <span>{label}</span>}
          <svg aria-hidden="true">
            <rect width={`${size(value, bars)}%`} height="100%" rx="3" />
          </svg>
          <b>{count(value)}</b>
        </li>
      ))}
    </ul>
  );
}

export function Histogram({ bars }: { bars: Bar[] }): VNode {
  return (
    <ol class="histogram">
      {bars.map(({ label, value, tone }) => {
        // The rest of the height is for the figure above the tallest column.
        const height = 0.82 * size(value, bars);
        return (
          <li key={label} class={tone}>
            <svg role="img" aria-label={count(value)}>
              <title>{`${label}: ${count(value)}`}</title>
              <rect y={`${100 - height}%`} width="100%" height={`${height}%`} rx="2" />
              <text x="50%" y={`${95 - height}%`}>
                {value > 0 && value.toLocaleString("en", { notation: "compact" })}
              </text>
            </svg>
            <small>{label}</small>
          </li>
        );
      })}
    </ol>
  );
}
