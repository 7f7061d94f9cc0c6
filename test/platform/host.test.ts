import { expect, test } from "vitest";
import { tryProbeCommand } from "../../src/platform/host-id.ts";

test("a probe that is killed, as after its timeout, has no answer, and one that finds nothing has an empty one", () => {
  const probe = (script: string) => tryProbeCommand(/id: (.+)/, process.execPath, "-e", script);
  expect([probe("console.log('id: 7')"), probe(""), probe("process.kill(process.pid)")]).toEqual([
    "7",
    "",
    undefined,
  ]);
});
