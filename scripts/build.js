// Compiles src/ into dist/, then runs each step in scripts/build/, in name order.
import { execSync } from "node:child_process";
import { chmodSync, existsSync, readdirSync, rmSync } from "node:fs";

rmSync("dist", { recursive: true, force: true });
execSync("tsc", { stdio: "inherit" });
chmodSync("dist/cli/main.cjs", 0o755);

for (const step of existsSync("scripts/build") ? readdirSync("scripts/build").sort() : []) {
  await import(`./build/${step}`);
}
