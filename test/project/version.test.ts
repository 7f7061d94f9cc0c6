import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { leasehold } from "../support/child.ts";

test("the command reports the package's version", async () => {
  const { version } = JSON.parse(readFileSync("package.json", "utf8"));
  expect((await leasehold(["--version"])).stdout).toBe(`${version}\n`);
});
