import { createContext } from "preact";
import { useContext } from "preact/hooks";
import type { Role } from "../server/auth/principals.ts";
import { ROLES } from "../server/auth/principals.ts";

export const CurrentRole = createContext<Role>("read-only");

/** Whether the user has at least this role. Used only to hide controls: the server enforces the permissions. */
export function useHasRole(least: Role): boolean {
  return allows(useContext(CurrentRole), least);
}

export function allows(role: Role, least: Role): boolean {
  return ROLES.indexOf(role) >= ROLES.indexOf(least);
}
