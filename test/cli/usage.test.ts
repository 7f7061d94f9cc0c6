import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { leasehold } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

test.each([
  ["chek", "Unknown command 'chek'.", "Did you mean check?"],
  ["check", "Missing required argument 'package'.", "Add --help for usage."],
  ["files ls", "Required option '--root <dir>' not specified.", "Add --help for usage."],
  ["agent --data-dir D status", "Unknown option '--data-dir'.", "Put it after the command's name."],
  ["server backup", "Name one file to write.", "Give either FILE or -o FILE."],
])("`leasehold %s` is wrong usage, with a code and a remedy", async (line, error, remedy) => {
  const { status, stderr, json } = await leasehold([...line.split(" "), "--json"]);
  expect([status, stderr]).toEqual([64, `leasehold: ${error} [USAGE]\n${remedy}\n`]);
  expect(json).toEqual({ error, code: "USAGE", remedy });
});

test("--help succeeds, and a missing command prints the same help as a usage error", async () => {
  const [asked, bare] = await Promise.all([leasehold(["agent", "--help"]), leasehold(["agent"])]);
  expect([asked.status, asked.stderr]).toEqual([0, ""]);
  expect([bare.status, bare.stderr]).toEqual([64, `${asked.stdout}leasehold: Name a command. [USAGE]\n`]);
});

test.each(["server init --url http://127.0.0.1:7400", "check pro"])(
  "`%s` does not take an empty --data-dir for the working directory",
  async (line) => {
    const cwd = temporaryDirectory();
    const { status } = await leasehold([...line.split(" "), "--data-dir", ""], { cwd });
    expect([status, readdirSync(cwd)]).toEqual([64, []]);
  },
);

test("a file given as the data directory is named as the cause", async () => {
  const file = join(temporaryDirectory(), "acme.lic");
  writeFileSync(file, "");
  const { stderr } = await leasehold(["agent", "status", "--data-dir", file]);
  expect(stderr).toContain(`${file} is not a directory.`);
});

test("a check with a socket and no vendor file says which is missing", async () => {
  const cwd = temporaryDirectory();
  const options = { cwd, env: { XDG_DATA_HOME: cwd } };
  const { status, stderr } = await leasehold(["check", "pro", "--socket", "agent.sock"], options);
  expect([status, stderr]).toEqual([2, expect.stringContaining("Give --vendor")]);
});
