// Prints CI's last line. A skipped test counts as failed, and so does a failed step that no test explains.
import { existsSync, readFileSync } from "node:fs";

const results = existsSync(".ci/results.json") ? JSON.parse(readFileSync(".ci/results.json", "utf8")) : {};
const { numTotalTests = 0, numPassedTests: passed = 0 } = results;
const failed = Math.max(numTotalTests - passed, Number(process.argv[2]));
console.log(`${passed} passed, ${failed} failed`);
process.exit(failed === 0 && passed > 0 ? 0 : 1);
