import { DAY, HOUR } from "../src/platform/duration.ts";
import { MachineFaults } from "./machine-faults.ts";
import type { Expectation } from "./oracle/machine.ts";
import { SimulatedMachine } from "./simulated-machine.ts";
import { Timeline, Violation } from "./timeline.ts";
import { SimulatedVendor } from "./vendor.ts";
import { newLicense, VendorActions } from "./vendor-actions.ts";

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
  /** How many verdicts were checked, by what the oracle expected. */
  verified: Record<Expectation, number>;
  events: Map<string, number>;
  failure?: string;
}

/** Simulates one vendor and its machines. The same plan always gives the same outcome. */
export async function simulate({ seed, machines, years, lines = 25 }: Plan): Promise<Outcome> {
  const timeline = new Timeline(seed);
  const vendor = new SimulatedVendor(timeline);
  const outcome = { verified: { "must run": 0, "must stop": 0, either: 0 }, events: timeline.counts };
  try {
    await vendor.open();
    const fleet: Member[] = [];
    for (let n = 1; n <= machines; n++) fleet.push(await addMachine(`machine-${n}`, timeline, vendor));
    while (timeline.now < timeline.start + years * YEAR)
      await step(timeline, vendor, fleet, outcome.verified);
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
  simulated: SimulatedMachine;
  faults: MachineFaults;
}

async function addMachine(name: string, timeline: Timeline, vendor: SimulatedVendor): Promise<Member> {
  const license = newLicense(timeline, `${name}-1`, timeline.pick(INTERVALS));
  await vendor.applyLicense(license);
  const simulated = new SimulatedMachine(name, timeline, vendor, license);
  simulated.boot();
  await simulated.startAgent();
  const faults = new MachineFaults(simulated, timeline);
  faults.schedule();
  new VendorActions(simulated, vendor, timeline).schedule();
  return { simulated, faults };
}

/** Advances to the next event, and checks the machines against the oracle just before and just after it. */
async function step(
  timeline: Timeline,
  vendor: SimulatedVendor,
  fleet: Member[],
  verified: Outcome["verified"],
) {
  const verify = ({ simulated }: Member): void => {
    if (timeline.violation) throw timeline.violation;
    const expectation = simulated.verify();
    if (expectation) verified[expectation]++;
  };
  const duration = Math.max(
    0,
    Math.min(timeline.untilNext(), ...fleet.map(({ simulated }) => simulated.untilNextTimer())),
  );
  timeline.now += duration;
  vendor.clock.pass(duration);
  for (const { simulated } of fleet) simulated.pass(duration);
  if (duration > 0) fleet.forEach(verify);
  const due = fleet.find(({ simulated }) => simulated.untilNextTimer() <= 0);
  await (due ? due.simulated.machine.clock.advance(0) : timeline.takeDue()?.());
  for (const { faults } of fleet) await faults.followPowerCut();
  (due ? [due] : fleet).forEach(verify);
}
