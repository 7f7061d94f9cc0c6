import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { leasehold } from "../support/child.ts";
import { testServer } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";

test("the command lists bad rows, takes a date order, and exports what it can import", async () => {
  const server = await testServer();
  const [url, cwd] = [await server.listen(), temporaryDirectory()];
  const env = { LEASEHOLD_ADMIN_TOKEN: server.token };
  const license = (...args: string[]) => leasehold(["license", ...args, "--server", url], { cwd, env });
  writeFileSync(
    join(cwd, "in.csv"),
    "customer,packages,machines,expires\nA,p,1,01/02/2030\nB,p,2,03/04/2030\n",
  );

  const refused = await license("import", "in.csv");
  expect(refused.status).toBe(1);
  expect(refused.stderr).toMatch(/^Row 2, expires: .*ambiguous.*\nRow 3, expires: [\s\S]*--date-order/);
  expect((await license("import", "in.csv", "--date-order", "dmy", "--dry-run")).stdout).toContain(
    "Would import 2",
  );
  expect((await license("import", "in.csv", "--date-order", "dmy")).stdout).toContain("Imported 2 licences.");
  const again = await license("import", "in.csv", "--date-order", "dmy");
  expect(again.stderr + again.stdout).toMatch(/was imported on .*\nImported 0 .*--repeat/);
  expect(
    (await license("import", "in.csv", "--date-order", "dmy", "--repeat", "--dry-run")).stdout,
  ).toContain("Would import 2");

  expect((await license("export", "-o", "out.csv", "--json")).json).toEqual({ count: 2, output: "out.csv" });
  expect(statSync(join(cwd, "out.csv")).mode & 0o077).toBe(0);
  const csv = readFileSync(join(cwd, "out.csv"), "utf8");
  expect(csv).toMatch(/\nA,p,1,2030-02-01,LH-.*\r\nB,p,2,2030-04-03,/);
  expect((await license("export")).stdout).toBe(csv);
  expect((await license("import", "out.csv", "--json")).json).toMatchObject({ imported: 0, unchanged: 2 });
});

test("the command lists a shop's columns, and names the flags that answer its questions", async () => {
  const server = await testServer();
  const [url, cwd] = [await server.listen(), temporaryDirectory()];
  const env = { LEASEHOLD_ADMIN_TOKEN: server.token };
  const load = (...args: string[]) =>
    leasehold(["license", "import", "in.csv", ...args, "--server", url], { cwd, env });
  writeFileSync(
    join(cwd, "in.csv"),
    "Kunde,Item Name,Refunded,Disputed,Expiry\nIda,Ida's $(Maps): a=b,1,?,never\n",
  );

  const lacking = (await load()).stderr;
  expect(lacking).toMatch(/Item Name +packages\n[\s\S]*not read: Kunde\./);
  expect(lacking).toContain('--map machines=HEADING, or --default "machines=NUMBER"');
  const columns = ["--map", "customer=kunde", "--default", "machines=2", "--ignore", "Disputed"];
  expect((await load(...columns)).stderr).toContain(`--map 'packages:Ida'\\''s $(Maps): a=b=PACKAGE'`);
  expect((await load(...columns, "--map", "packages:Ida's $(Maps): a=b=maps")).stdout).toMatch(
    /Ida +maps +2 +9999-12-31 +SUSPENDED/,
  );
});
