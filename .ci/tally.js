// Prints CI's last line. Usage: tally.js FAILED_STEPS SUITE=EXIT_STATUS...
// Each of these counts as one failure: a test that failed or was skipped, a test file that did not load, a failed
// step, and a suite that failed or ran nothing with no test to explain it.
import { existsSync, readFileSync } from "node:fs";

const [failedSteps, ...suites] = process.argv.slice(2);
let passed = 0;
let failed = Number(failedSteps);

for (const suite of suites) {
  const [name, status] = suite.split("=");
  const path = `.ci/results/${name}.json`;
  const report = existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
  const { numTotalTests = 0, numPassedTests = 0, testResults = [] } = report;
  const unloaded = testResults.filter(
    (file) => file.status === "failed" && file.assertionResults.length === 0,
  );
  const failures = numTotalTests - numPassedTests + unloaded.length;
  passed += numPassedTests;
  failed += Math.max(failures, status === "0" && numPassedTests > 0 ? 0 : 1);
}

console.log(`${passed} passed, ${failed} failed`);
process.exit(failed === 0 && passed > 0 ? 0 : 1);
