import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { referencePages } from "../../scripts/reference/pages.ts";
import { presentSurface, recordedSurface } from "../../scripts/reference/surface.ts";

const [present, recorded] = [await presentSurface(), recordedSurface()];

test("nothing that was released has been removed", () => {
  expect(recorded.filter((line) => !present.includes(line))).toEqual([]);
});

test("everything public is in the surface list (run `npm run reference` to add it)", () => {
  expect(present.filter((line) => !recorded.includes(line))).toEqual([]);
});

test.each(["agent", "client", "database", "files", "keystore", "server"])(
  "the built leasehold/%s exports only values that are in the surface list",
  async (entry) => {
    const values = Object.keys(await import(`../../dist/${entry}/index.js`));
    expect(recorded).toEqual(
      expect.arrayContaining(values.map((name) => `export leasehold/${entry} ${name}`)),
    );
  },
);

test.each(Object.entries(await referencePages()))(
  "%s is up to date (run `npm run reference` to rewrite it)",
  (path, text) => {
    expect(readFileSync(path, "utf8")).toBe(text);
  },
);
