import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { Demo } from "../demo.ts";
import { Deployment } from "../deployment.ts";

export async function run(demo: Demo): Promise<void> {
  const deployment = new Deployment(demo, "database");
  const serving = deployment.startServer();
  const laptop = ["--data-dir", "database/laptop"];
  const bytes = () => readFileSync(join(demo.directory, "database/laptop/databases/notes.db"));

  demo.narrate("An application's database is encrypted, and changes its key without losing a row.");
  await demo.run(["db", "exec", "notes", "CREATE TABLE n (t); INSERT INTO n VALUES ('private')", ...laptop]);
  const before = bytes();
  await demo.run(["db", "rekey", "notes", ...laptop]);
  demo.expect(
    "the file is new, and shows no plaintext",
    !bytes().equals(before) && !bytes().includes("private"),
  );
  const rows = await demo.run(["db", "exec", "notes", "SELECT t FROM n", "--json", ...laptop]);
  demo.expect("the row is still there", rows.json[0].t === "private");

  demo.narrate("A laptop syncs where its user was, loses its keys, and rebuilds itself from the server.");
  await serving;
  const token = await demo.run(`account token ada --data-dir ${deployment.vendorDir}`);
  const signedIn = { env: { LEASEHOLD_ACCOUNT_TOKEN: token.stdout } };
  await demo.run(["snapshot", "put", "resume", '{"page":12}', ...laptop]);
  await demo.run(["snapshot", "sync", "--server", deployment.url, ...laptop], signedIn);
  rmSync(join(demo.directory, "database/laptop/keys"), { recursive: true });
  const resume = await demo.run(
    ["snapshot", "get", "resume", "--server", deployment.url, ...laptop],
    signedIn,
  );
  demo.expect("the unreadable file is set aside, not deleted", resume.stderr.includes("snapshots.db.aside-"));
  demo.expect("the user is back on page 12", resume.json.page === 12);
  await deployment.stop();
}
