import { Command } from "commander";
import { COMMANDS } from "../../src/cli/program.ts";

export interface LeafCommand {
  /** Such as `license issue`. */
  name: string;
  command: Command;
}

function leavesOf(command: Command, name: string): LeafCommand[] {
  const below = command.commands.flatMap((child) => leavesOf(child, `${name} ${child.name()}`));
  return below.length > 0 ? below : [{ name, command }];
}

/** Returns every command that can be run, grouped by its first word. */
export async function commandGroups(): Promise<{ group: string; summary: string; leaves: LeafCommand[] }[]> {
  const groups = [];
  for (const [group, summary] of Object.entries(COMMANDS)) {
    const command = new Command(group).description(summary);
    (await import(`../../src/cli/commands/${group}.ts`)).define(command);
    groups.push({ group, summary, leaves: leavesOf(command, group) });
  }
  return groups;
}

export function argumentsOf(command: Command): string[] {
  return command.registeredArguments.map((argument) => {
    const name = argument.name().toUpperCase() + (argument.variadic ? "..." : "");
    return argument.required ? name : `[${name}]`;
  });
}
