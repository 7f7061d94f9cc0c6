import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { fileWriter } from "../../src/cli/licensing/output-file.ts";
import { testServer } from "../support/server.ts";

test("an output file replaces an earlier one, but never a key or the server's database", async () => {
  const { dataDir } = await testServer();
  for (const name of ["root.key", "wrapping.key", "server.db"])
    expect(() => fileWriter(join(dataDir, name))).toThrow(/is not replaced/);
  const path = join(dataDir, "acme.lic");
  for (const text of ["first", "second"]) await fileWriter(path)(text);
  expect(readFileSync(path, "utf8")).toBe("second");
});
