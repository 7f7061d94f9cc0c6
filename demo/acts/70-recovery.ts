import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Stage } from "../stage.ts";

export async function play(stage: Stage): Promise<void> {
  const path = (name: string): string => join(stage.directory, "clinic", name);
  mkdirSync(path(""));
  writeFileSync(path("notes.txt"), "Patient notes");

  stage.say(
    "A clinic makes a recovery key, and later a file key. It backs up its data and the keys directory.",
  );
  await stage.run("keystore recovery create -o clinic/recovery.txt --data-dir clinic/old");
  await stage.run("files keygen --keystore --data-dir clinic/old");
  await stage.run("files encrypt clinic/notes.txt -o clinic/notes.enc --data-dir clinic/old");
  cpSync(path("old/keys"), path("backup/keys"), { recursive: true });

  stage.say("The machine dies. On a new one, with no network, the recovery key brings the file key back.");
  rmSync(path("old"), { recursive: true });
  await stage.run(
    "keystore recovery restore --key-file clinic/recovery.txt --from clinic/backup --data-dir clinic/new",
  );
  await stage.run("files decrypt clinic/notes.enc -o clinic/restored.txt --data-dir clinic/new");
  stage.expect("the file opens", readFileSync(path("restored.txt"), "utf8") === "Patient notes");
}
