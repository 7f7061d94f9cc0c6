/** `npm run bench` runs every subject in bench/subjects/; `npm run bench -- files check` runs those named. */
import { readdirSync } from "node:fs";
import { cpus } from "node:os";
import { basename, join } from "node:path";
import { summary } from "./report.ts";

// Loading extra certificates adds the same time to every start of Node, which would make the start-up ratios
// look better than they are.
delete process.env.NODE_EXTRA_CA_CERTS;

const subjects = readdirSync(join(import.meta.dirname, "subjects")).map((file) => basename(file, ".ts"));
const asked = process.argv.slice(2);
const unknown = asked.find((name) => !subjects.includes(name));
if (unknown) {
  console.error(`There is no benchmark ${unknown}. Choose from: ${subjects.join(", ")}.`);
  process.exit(64);
}

console.log(`Node ${process.version}, ${cpus().length} cores of ${cpus()[0]?.model}`);
for (const name of asked.length > 0 ? asked : subjects) {
  console.log(`\n${name}`);
  const { run } = await import(`./subjects/${name}.ts`);
  await run();
}
console.log(`\n${summary()}`);
