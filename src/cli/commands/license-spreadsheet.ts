import type { Command } from "commander";

export function defineSpreadsheet(_command: Command): void {}
