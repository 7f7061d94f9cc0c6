import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Fleet } from "../fleet.ts";
import type { Stage } from "../stage.ts";

export async function play(stage: Stage): Promise<void> {
  const fleet = new Fleet(stage, "database");
  const serving = fleet.startServer();
  const laptop = ["--data-dir", "database/laptop"];
  const bytes = () => readFileSync(join(stage.directory, "database/laptop/databases/notes.db"));

  stage.say("An application's database is encrypted, and changes its key without losing a row.");
  await stage.run(["db", "exec", "notes", "CREATE TABLE n (t); INSERT INTO n VALUES ('private')", ...laptop]);
  const before = bytes();
  await stage.run(["db", "rekey", "notes", ...laptop]);
  stage.expect(
    "the file is new, and shows no plaintext",
    !bytes().equals(before) && !bytes().includes("private"),
  );
  const rows = await stage.run(["db", "exec", "notes", "SELECT t FROM n", "--json", ...laptop]);
  stage.expect("the row is still there", rows.json[0].t === "private");

  stage.say("A laptop syncs where its user was, loses its keys, and rebuilds itself from the server.");
  await serving;
  const token = await stage.run(`account token ada --data-dir ${fleet.vendorDir}`);
  const signedIn = { env: { LEASEHOLD_ACCOUNT_TOKEN: token.stdout } };
  await stage.run(["snapshot", "put", "resume", '{"page":12}', ...laptop]);
  await stage.run(["snapshot", "sync", "--server", fleet.url, ...laptop], signedIn);
  rmSync(join(stage.directory, "database/laptop/keys"), { recursive: true });
  const resume = await stage.run(["snapshot", "get", "resume", "--server", fleet.url, ...laptop], signedIn);
  stage.expect(
    "the unreadable file is set aside, not deleted",
    resume.stderr.includes("snapshots.db.aside-"),
  );
  stage.expect("the user is back on page 12", resume.json.page === 12);
  await fleet.stop();
}
