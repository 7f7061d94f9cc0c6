import { createContext } from "preact";
import { useContext } from "preact/hooks";
import { allows, type Role } from "../server/admin/roles.ts";

export const CurrentRole = createContext<Role>("read-only");

/** For hiding what would be refused. The server decides. */
export function useHasRole(least: Role): boolean {
  return allows(useContext(CurrentRole), least);
}
