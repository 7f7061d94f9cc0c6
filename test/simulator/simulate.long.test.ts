import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { applyEdits } from "../../simulator/build.ts";
import { FAULTS } from "../../simulator/faults.ts";
import { simulate } from "../../simulator/simulate.ts";

test.each([1, 2, 3])("three machines match the oracle for a year, with seed %i", async (seed) => {
  const { failure, verified } = await simulate({ seed, machines: 3, years: 1 });
  expect(failure).toBeUndefined();
  // Guards against an oracle that allows every verdict, which would also report no failure.
  expect(Math.min(verified["must run"], verified["must stop"])).toBeGreaterThan(verified.either);
});

test("a seed always gives the same run", async () => {
  const plan = { seed: 4, machines: 2, years: 0.3 };
  expect(await simulate(plan)).toEqual(await simulate(plan));
});

test("the oracle and the server model import no product code", () => {
  const imports = ["oracle", "server-model"].flatMap(
    (name) => readFileSync(`simulator/${name}.ts`, "utf8").match(/from ".*"/g) ?? [],
  );
  expect(imports).toEqual(['from "./oracle.ts"']);
});

test.each(Object.entries(FAULTS))("this fault can still be planted: %s", (_, edits) => {
  expect(applyEdits(edits).size).toBeGreaterThan(0);
});
