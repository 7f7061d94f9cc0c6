import { measureFleet } from "../fleet/measure.ts";

export function run(): Promise<void> {
  return measureFleet(async () => undefined);
}
