import { DAY, HOUR } from "../src/platform/duration.ts";
import { Dealings, newLicense } from "./dealings.ts";
import { Mishaps } from "./mishaps.ts";
import type { Demand } from "./oracle.ts";
import { Site } from "./site.ts";
import { Timeline, Violation } from "./timeline.ts";
import { VendorSide } from "./vendor.ts";

const YEAR = 365 * DAY;
const INTERVALS = [12 * HOUR, DAY, DAY, 2 * DAY, 2 * DAY];

export interface Plan {
  seed: number;
  machines: number;
  years: number;
  /** How much of the trace a failure shows. */
  lines?: number;
}

export interface Outcome {
  /** How many verdicts were judged, by what the oracle demanded. */
  judged: Record<Demand, number>;
  events: Map<string, number>;
  failure?: string;
}

/** One vendor and its machines. The same plan always has the same outcome. */
export async function simulate({ seed, machines, years, lines = 25 }: Plan): Promise<Outcome> {
  const timeline = new Timeline(seed);
  const vendor = new VendorSide(timeline);
  const outcome = { judged: { "must run": 0, "must stop": 0, either: 0 }, events: timeline.counts };
  try {
    await vendor.open();
    const fleet: Member[] = [];
    for (let n = 1; n <= machines; n++) fleet.push(await enlist(`machine-${n}`, timeline, vendor));
    while (timeline.now < timeline.start + years * YEAR) await step(timeline, vendor, fleet, outcome.judged);
    return outcome;
  } catch (error) {
    if (!(error instanceof Violation)) throw error;
    const trace = timeline.traceOf(error.who, lines).map((line) => `  ${line}`);
    const day = ((timeline.now - timeline.start) / DAY).toFixed(5);
    return {
      ...outcome,
      failure: [`Seed ${seed}, day ${day}, ${error.who}: ${error.message}`, ...trace].join("\n"),
    };
  } finally {
    await vendor.close();
  }
}

interface Member {
  site: Site;
  mishaps: Mishaps;
}

async function enlist(name: string, timeline: Timeline, vendor: VendorSide): Promise<Member> {
  const license = newLicense(timeline, `${name}-1`, timeline.pick(INTERVALS));
  await vendor.enter(license);
  const site = new Site(name, timeline, vendor, license);
  site.boot();
  await site.startAgent();
  const mishaps = new Mishaps(site, timeline);
  mishaps.begin();
  new Dealings(site, vendor, timeline).begin();
  return { site, mishaps };
}

/** Moves to the next moment at which anything happens, and judges every machine just before it and after. */
async function step(timeline: Timeline, vendor: VendorSide, fleet: Member[], judged: Outcome["judged"]) {
  const judge = ({ site }: Member): void => {
    if (timeline.violation) throw timeline.violation;
    const demand = site.judge();
    if (demand) judged[demand]++;
  };
  const duration = Math.max(
    0,
    Math.min(timeline.untilNext(), ...fleet.map(({ site }) => site.untilNextTimer())),
  );
  timeline.now += duration;
  vendor.clock.pass(duration);
  for (const { site } of fleet) site.pass(duration);
  if (duration > 0) fleet.forEach(judge);
  const due = fleet.find(({ site }) => site.untilNextTimer() <= 0);
  await (due ? due.site.machine.clock.advance(0) : timeline.takeDue()?.());
  for (const { mishaps } of fleet) await mishaps.followPowerCut();
  (due ? [due] : fleet).forEach(judge);
}
