// `leasehold check` as one file, which src/cli/main.ts loads in place of some forty.
import { bundle, commandEntry } from "../bundle.js";

await bundle({
  stdin: commandEntry(`
    import * as check from "./commands/check.js";
    import { runProgram } from "./program.js";
    runProgram(async () => check, ["check"]);`),
  format: "cjs",
  outfile: "dist/cli/check.cjs",
});
