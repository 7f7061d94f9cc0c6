import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Demo } from "../demo.ts";

export async function run(demo: Demo): Promise<void> {
  const path = (name: string): string => join(demo.directory, "clinic", name);
  mkdirSync(path(""));
  writeFileSync(path("notes.txt"), "Patient notes");

  demo.narrate(
    "A clinic makes a recovery key, and later a file key. It backs up its data and the keys directory.",
  );
  await demo.run("keystore recovery create -o clinic/recovery.txt --data-dir clinic/old");
  await demo.run("files keygen --keystore --data-dir clinic/old");
  await demo.run("files encrypt clinic/notes.txt -o clinic/notes.enc --data-dir clinic/old");
  cpSync(path("old/keys"), path("backup/keys"), { recursive: true });

  demo.narrate("The machine dies. On a new one, with no network, the recovery key brings the file key back.");
  rmSync(path("old"), { recursive: true });
  await demo.run(
    "keystore recovery restore --key-file clinic/recovery.txt --from clinic/backup --data-dir clinic/new",
  );
  await demo.run("files decrypt clinic/notes.enc -o clinic/restored.txt --data-dir clinic/new");
  demo.expect("the file opens", readFileSync(path("restored.txt"), "utf8") === "Patient notes");
}
