import { existsSync, readFileSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";

/** Whether a test can run. What is absent skips it with a message on a laptop, and fails it in CI. */
export function available(what: string, present: boolean): boolean {
  if (present) return true;
  if (process.env.CI) throw new Error(`CI must provide ${what}.`);
  console.warn(`Skipped: these tests need ${what}.`);
  return false;
}

export function findProgram(name: string): string | undefined {
  return (process.env.PATH ?? "")
    .split(delimiter)
    .map((directory) => join(directory, name))
    .find((path) => existsSync(path));
}

export function hasPrograms(...names: string[]): boolean {
  return names.every((name) => available(name, findProgram(name) !== undefined));
}

/** Files written by other implementations. They are not part of this repository. */
const VECTORS = resolve(process.env.TEST_VECTORS ?? join(import.meta.dirname, "../../../shared/vectors"));

export const hasVectors = () => available("the interoperability vectors (TEST_VECTORS)", existsSync(VECTORS));
export const vectorPath = (...parts: string[]) => join(VECTORS, ...parts);
export const vectorJson = (...parts: string[]) => JSON.parse(readFileSync(vectorPath(...parts), "utf8"));
