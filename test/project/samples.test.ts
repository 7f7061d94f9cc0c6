/** Every JavaScript and TypeScript sample in the manual passes `tsc --strict` against the built package. */
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { expect, test } from "vitest";
import { Child, COMMAND } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const PAGES = readdirSync("docs", { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".md"))
  .map((name) => join("docs", name));

/** Declares the names that the samples expect the reader's own program to define. */
const AMBIENT_DECLARATIONS = `
  declare const dataDir: string, secret: string, server: string, token: string, vendor: string;
  declare const rawBody: Buffer;
  declare const request: import("node:http").IncomingMessage;
  declare function askForKeyOrFile(): Promise<string>;
  declare function consume(piece: Uint8Array): void;
  declare function enableReports(): void;
  declare function fetchTokenFromYourBackend(): Promise<string>;
  declare function openShift(shift: unknown): void;
  declare function setLocked(locked: boolean): void;
  declare function startWork(): void;
`;

/** A JavaScript sample must pass both as JavaScript and when it is pasted into a TypeScript file. */
const EXTENSIONS = {
  js: ["mjs", "mts"],
  javascript: ["mjs", "mts"],
  mjs: ["mjs", "mts"],
  cjs: ["cjs"],
  ts: ["mts"],
  typescript: ["mts"],
};

/** Returns a file for each sample and extension. Leading blank lines give an error the line number of the page. */
function samplesIn(page: string, text: string) {
  return Array.from(text.matchAll(/^ *```(\w+).*\n([\s\S]*?)^ *```/gm)).flatMap((match) => {
    const line = text.slice(0, match.index).split("\n").length;
    return (EXTENSIONS[match[1]] ?? []).map((extension: string) => ({
      name: `${page}.${line}-as-${extension}.${extension}`,
      source: "\n".repeat(line) + match[2],
    }));
  });
}

async function typeCheck(samples: { name: string; source: string }[]) {
  const cwd = temporaryDirectory();
  const files = [...samples, { name: "ambient.d.ts", source: AMBIENT_DECLARATIONS }];
  for (const { name, source } of files) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), source);
  }
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(resolve(dirname(COMMAND), "../.."), join(cwd, "node_modules/leasehold"));
  for (const name of ["@types", "standardwebhooks"]) {
    symlinkSync(resolve("node_modules", name), join(cwd, "node_modules", name));
  }
  const flags =
    "--strict --noEmit --allowJs --checkJs --module nodenext --lib esnext --types node --pretty false";
  const args = [...flags.split(" "), ...files.map(({ name }) => name)];
  const { status, stdout, stderr } = await new Child(resolve("node_modules/.bin/tsc"), args, { cwd })
    .finished;
  return { status, errors: stdout + stderr };
}

test("every code sample passes tsc --strict", async () => {
  const samples = ["README.md", ...PAGES].flatMap((page) => samplesIn(page, readFileSync(page, "utf8")));
  expect(samples.length).toBeGreaterThan(10);
  expect(await typeCheck(samples)).toEqual({ status: 0, errors: "" });
});

test("a sample that misuses the package fails, at its line of the page", async () => {
  const page =
    '# Title\n\n```js\nimport { check } from "leasehold/client";\nawait check({ vendor, package: 1 });\n```\n';
  expect((await typeCheck(samplesIn("page.md", page))).errors).toMatch(/^page\.md\S*\(5,\d+\): error TS2322/);
});
