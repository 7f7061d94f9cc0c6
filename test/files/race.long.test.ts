import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { killAfterTest } from "../support/background.ts";
import { Child } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { KEY, NEW_KEY, namesIn } from "./samples.ts";

const RACER = fileURLToPath(new URL("./racer.mjs", import.meta.url));

test("no acknowledged put or removal is undone by a rotation in another process", async () => {
  const root = temporaryDirectory();
  const start = (role: string) =>
    killAfterTest(new Child(process.execPath, [RACER, JSON.stringify({ role, root, keys: [KEY, NEW_KEY] })]));
  const rotator = start("rotate");
  await rotator.waitForOutput(/ready/);
  const writers = await Promise.all([start("a").finished, start("b").finished]);
  await rotator.stop();

  expect([rotator, ...writers].map(({ stderr }) => stderr)).toEqual(["", "", ""]);
  expect(writers.map(({ json }) => json)).toEqual(Array(2).fill({ acknowledged: 200, undone: 0 }));
  expect(rotator.stdout).toMatch(/rotated [1-9]/);
  expect(namesIn(root).filter((name) => name.endsWith(".tmp"))).toEqual([]);
});
