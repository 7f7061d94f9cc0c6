import type { Command } from "commander";
import { defineChanges, defineIssue, defineStatusChanges } from "../licensing/changes.ts";
import { defineFiles } from "../licensing/files.ts";
import { defineLookups } from "../licensing/lookups.ts";
import { defineSpreadsheet } from "./license-spreadsheet.ts";

export function define(command: Command): void {
  defineIssue(command);
  defineLookups(command);
  defineChanges(command);
  defineStatusChanges(command);
  defineFiles(command);
  defineSpreadsheet(command);
}
