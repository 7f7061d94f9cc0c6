import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll } from "vitest";
import { findProgram, hasPrograms } from "./requirements.ts";

export const canPreload = () => process.platform === "linux" && hasPrograms("gcc");

/** Compiles a C file for LD_PRELOAD before the current suite. Returns a function that gives the library's path. */
export function preloadLibrary(source: string): () => string {
  let directory: string;
  const library = () => join(directory, "preload.so");
  beforeAll(() => {
    directory = mkdtempSync(join(tmpdir(), "lh-"));
    execFileSync(findProgram("gcc"), ["-shared", "-fPIC", "-o", library(), source, "-ldl", "-lpthread"]);
  });
  afterAll(() => rmSync(directory, { recursive: true }));
  return library;
}
