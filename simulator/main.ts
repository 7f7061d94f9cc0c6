/** `npm run simulate` runs run-seeds.ts as one bundle, which is faster than through a TypeScript loader. */
import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { BUNDLE, buildSimulator } from "./build.ts";

await buildSimulator([]);
const { status } = spawnSync(process.execPath, [BUNDLE, ...process.argv.slice(2)], { stdio: "inherit" });
rmSync(BUNDLE, { force: true });
process.exitCode = status ?? 1;
