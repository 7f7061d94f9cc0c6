/** Lists the public surface, one item a line: exports, commands, flags, routes, settings, errors and reasons. */

import { existsSync, readFileSync } from "node:fs";
import { ERROR_CODES } from "../../src/platform/error-codes.ts";
import { SETTINGS } from "../../src/platform/settings/index.ts";
import { REASONS } from "../../src/protocol/verdict.ts";
import { ADMIN_ROUTES } from "../../src/server/api/admin/routes.ts";
import { ROUTES } from "../../src/server/api/routes.ts";
import { argumentsOf, commandGroups } from "./commands.ts";

export const SURFACE_FILE = "test/fixtures/surface.txt";

export function recordedSurface(): string[] {
  return existsSync(SURFACE_FILE) ? readFileSync(SURFACE_FILE, "utf8").trim().split("\n") : [];
}

/** Reads the entry point's source text, because importing it would show its values but not its types. */
function exportsOf(entry: string): string[] {
  const source = readFileSync(`src/${entry}/index.ts`, "utf8");
  const listed = [...source.matchAll(/^export (?:type )?\{([^}]+)\}/gm)].flatMap(([, names]) =>
    names.split(","),
  );
  const declared = [...source.matchAll(/^export (?:async )?(?:function|interface|type|class|const) (\w+)/gm)];
  const names = [...listed.map((item) => /(\w+)\s*$/.exec(item)?.[1]), ...declared.map(([, name]) => name)];
  return names.filter(Boolean).map((name) => `export leasehold/${entry} ${name}`);
}

async function commandLines(): Promise<string[]> {
  const leaves = (await commandGroups()).flatMap((group) => group.leaves);
  return leaves.flatMap(({ name, command }) => [
    `command ${[name, ...argumentsOf(command)].join(" ")}`,
    ...command.options.map(({ flags, mandatory }) => `flag ${name} ${flags}${mandatory ? " required" : ""}`),
  ]);
}

function routeLines(): string[] {
  return ROUTES.flatMap((route) => {
    const { method, path } = route;
    const operation = ADMIN_ROUTES.find((admin) => admin === route)?.operation;
    const fields = (side: "input" | "output"): string[] =>
      Object.keys((operation?.[side] as { shape?: object })?.shape ?? {}).map(
        (field) => `${side} ${method} ${path} ${field}`,
      );
    return [`route ${method} ${path}`, ...fields("input"), ...fields("output")];
  });
}

export async function presentSurface(): Promise<string[]> {
  const entries = Object.keys(JSON.parse(readFileSync("package.json", "utf8")).exports).filter(
    (name) => !name.endsWith(".json"),
  );
  const settings = Object.entries(SETTINGS).flatMap(([section, keys]) =>
    Object.keys(keys).map((key) => `${section}.${key}`),
  );
  return [
    ...entries.flatMap((entry) => exportsOf(entry.slice(2))),
    ...(await commandLines()),
    ...routeLines(),
    ...settings.map((name) => `setting ${name}`),
    ...Object.keys(ERROR_CODES).map((name) => `error ${name}`),
    ...Object.keys(REASONS).map((name) => `reason ${name}`),
  ].sort();
}
