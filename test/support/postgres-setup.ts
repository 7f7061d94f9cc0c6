import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Postgres } from "./postgres.ts";

/**
 * A worker starts its PostgreSQL only when a test asks for one, and leaves a note of it for the next test
 * file. This stops them all when the run ends.
 */
export default function setup() {
  const notes = mkdtempSync(join(tmpdir(), "lh-notes-"));
  process.env.TEST_POSTGRES_NOTES = notes;
  return async () => {
    for (const note of readdirSync(notes))
      await new Postgres(readFileSync(join(notes, note), "utf8")).remove();
    rmSync(notes, { recursive: true });
  };
}
