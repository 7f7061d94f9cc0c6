/** Runs each act in demo/acts/ in name order, with real processes, and stops at the first unexpected result. */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { Demo } from "./demo.ts";

const demo = new Demo();
process.once("SIGINT", () => demo.cleanUp().then(() => process.exit(130)));
try {
  for (const act of readdirSync(join(import.meta.dirname, "acts")).sort()) {
    const { run } = await import(`./acts/${act}`);
    await run(demo);
  }
  console.log(`\nEvery step came out as expected, in ${Math.round(process.uptime())} s.`);
} catch (error) {
  console.error(`\nThe demo failed: ${(error as Error).message}`);
  process.exitCode = 1;
} finally {
  await demo.cleanUp();
}
