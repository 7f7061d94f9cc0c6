import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { delimiter, dirname, join, resolve } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Child, COMMAND, freePort } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const README = readFileSync("README.md", "utf8");
const PAGES = readdirSync("docs", { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".md"))
  .map((name) => join("docs", name));

function blockAfter(heading: string): string {
  return /```\w+\n(.+?)```/s.exec(README.slice(README.indexOf(`## ${heading}`)))[1];
}

test("the quick start runs as printed, with the five-line program", async () => {
  const cwd = temporaryDirectory();
  mkdirSync(join(cwd, "node_modules/.bin"), { recursive: true });
  symlinkSync(resolve(dirname(COMMAND), "../.."), join(cwd, "node_modules/leasehold"));
  symlinkSync(COMMAND, join(cwd, "node_modules/.bin/leasehold"));
  const env = {
    PATH: `${join(cwd, "node_modules/.bin")}${delimiter}${process.env.PATH}`,
    PROGRAM: blockAfter("Protect a program"),
  };
  // Something else on this machine may be using the port that the README names.
  const quickStart = blockAfter("Quick start").replaceAll("127.0.0.1:7400", `127.0.0.1:${await freePort()}`);
  // The program runs just before the revocation. `wait` keeps the script alive until its server and agent exit.
  const script = `set -e; trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
${quickStart.replace(/^leasehold license revoke/m, 'node --input-type=module -e "$PROGRAM"\n$&')}`;
  const shell = new Child("bash", ["-c", script], { cwd, env });
  onTestFinished(() => void shell.stop());
  const { status, stdout, stderr } = await shell.finished;
  expect(status, stderr).toBe(0);
  expect(stdout).toMatch(/pro is licensed.*OFFLINE_GRACE.*Serving 25 users.*exit status 2/s);
  expect(stderr).toContain("revoked");
});

test("the README lists every page of the manual", () => {
  expect(PAGES.filter((page) => !README.includes(`(${page})`))).toEqual([]);
});

test.each(["README.md", "SECURITY.md", "CONTRIBUTING.md", ...PAGES])(
  "every local link in %s has a target",
  (page) => {
    const anchorOf = (heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .trim()
        .replaceAll(" ", "-");
    const isBroken = (link) => {
      const [file, anchor] = link.split("#");
      const path = file ? join(dirname(page), file) : page;
      if (!existsSync(path)) return true;
      return (
        anchor !== undefined &&
        !readFileSync(path, "utf8")
          .match(/^#+ .*/gm)
          .map(anchorOf)
          .includes(anchor)
      );
    };
    const links = Array.from(
      readFileSync(page, "utf8").matchAll(/\]\((?!https?:)([^)\s]+)\)/g),
      ([, link]) => link,
    );
    expect(links.filter(isBroken)).toEqual([]);
  },
);

test.each(["CONTRIBUTING.md", ...PAGES])("every source file that %s names exists", (page) => {
  const named = readFileSync(page, "utf8").matchAll(
    /`((?:src|test|simulator|agent|server|client|protocol|platform)\/[\w/.-]+\.tsx?)`/g,
  );
  const missing = [...named]
    .map(([, path]) => path)
    .filter((path) => !existsSync(path) && !existsSync(join("src", path)));
  expect(missing).toEqual([]);
});
