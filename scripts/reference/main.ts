/**
 * `npm run reference` rewrites the reference pages, and adds to the surface list. It never removes a line
 * from the list.
 */
import { writeFileSync } from "node:fs";
import { referencePages } from "./pages.ts";
import { presentSurface, recordedSurface, SURFACE_FILE } from "./surface.ts";

for (const [path, text] of Object.entries(await referencePages())) writeFileSync(path, text);
const lines = new Set([...recordedSurface(), ...(await presentSurface())]);
writeFileSync(SURFACE_FILE, `${[...lines].sort().join("\n")}\n`);
